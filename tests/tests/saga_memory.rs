//! The memory that large messages take. These tests measure their process, so they have one to
//! themselves.

use saga_message::{Bytes, Endpoint, Timeout};
use sss_tests::{Proxy, ProxyFault, eventually, memory_kib};
use tokio::sync::Mutex;

const GIB: usize = 1 << 30;
static ONE_TEST_AT_A_TIME: Mutex<()> = Mutex::const_new(());

fn memory_bytes(label: &str) -> usize {
    memory_kib(std::process::id(), label) << 10
}

async fn server() -> Endpoint {
    let server = Endpoint::point_to_point().build().unwrap();
    server.listen().await.unwrap();
    server
}

#[tokio::test]
#[ignore = "needs over 2 GiB of memory"]
async fn a_gigabyte_arrives_intact_with_one_copy_on_each_side() {
    let _turn = ONE_TEST_AT_A_TIME.lock().await;
    let server = server().await;
    let client = Endpoint::point_to_point().build().unwrap();
    client
        .connect(&server.url(), Timeout::Forever)
        .await
        .unwrap();
    let block: Vec<u8> = (0..1_000_003).map(|_| rand::random()).collect();
    let data = Bytes::from(block.repeat(GIB.div_ceil(block.len()))).slice(..GIB);
    client.send(data.clone()).await.unwrap();
    assert!(server.recv(4 * sss_tests::DEADLINE).await.unwrap().data() == data);
    assert!(
        memory_bytes("VmHWM:") < 2 * GIB + GIB / 16,
        "{}",
        memory_bytes("VmHWM:")
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn an_announced_size_reserves_no_memory() {
    let _turn = ONE_TEST_AT_A_TIME.lock().await;
    let server = server().await;
    let client = Endpoint::point_to_point().build().unwrap();
    let proxy = Proxy::start(
        ([127, 0, 0, 1], 0).into(),
        server.url().replace("tcp://", "").parse().unwrap(),
    );
    client
        .connect(&format!("tcp://{}", proxy.address()), Timeout::Forever)
        .await
        .unwrap();
    // Zeroed pages take address space and nothing else, and address space is what a reservation
    // would show in.
    let data = vec![0; GIB];
    let before = memory_bytes("VmSize:");
    // That is more than the sockets hold, so by then the server has read the announcement.
    proxy.inject_after(40 << 20, ProxyFault::Stall);
    client.send(data).await.unwrap();
    eventually("the start has arrived", || proxy.pending_faults() == 0);
    assert!(
        memory_bytes("VmSize:") < before + GIB / 2,
        "{before} became {}",
        memory_bytes("VmSize:")
    );
}
