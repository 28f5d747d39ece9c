//! PointToPoint: a client asks a solver, which answers.
//!
//! `cargo run --example point_to_point [URL]`. With the daemons running, try the URL
//! `sss://solver`.

use saga_message::{Endpoint, Message, Result, Timeout};

#[tokio::main]
async fn main() -> Result<()> {
    let solver = Endpoint::point_to_point()
        .url(std::env::args().nth(1).unwrap_or_default())
        .build()?;
    solver.listen().await?;

    let client = Endpoint::point_to_point().build()?;
    client.connect(&solver.url(), Timeout::Forever).await?;
    client
        .send(Message::new(vec![1, 4, 9]).with_id("sum"))
        .await?;

    let question = solver.recv(Timeout::Forever).await?;
    println!(
        "{} asks for the {} of {:?}",
        question.sender()?,
        question.id(),
        question.data()
    );
    solver.send(vec![question.data().iter().sum()]).await?;

    println!(
        "the solver answered: {}",
        client.recv(Timeout::Forever).await?.data()[0]
    );
    solver.close().await
}
