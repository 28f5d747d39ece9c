//! A Grid participant that sends each list of bytes back to its sender, until it is killed.
//!
//! `participant NAME TTL [--compute SECONDS] [--multicast GROUP] [--mail HOST]`
//!
//! It uses only what the first release has.

use std::time::Duration;

use sss_grid::{Grid, Mail, MailServer};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let ttl = Duration::from_secs(arguments[1].parse()?);
    let mut builder = Grid::builder(&arguments[0]).ttl(ttl);
    let mut computing_time = Duration::ZERO;
    for [option, value] in arguments[2..].as_chunks().0 {
        match option.as_str() {
            "--compute" => computing_time = Duration::from_secs(value.parse()?),
            "--multicast" => builder = builder.multicast(value.parse()?, 0),
            _ => {
                let smtp = MailServer::plaintext(value, 10025);
                let pop3 = MailServer::plaintext(value, 10110).login("participant", "secret");
                builder = builder.mail(Mail::new("participant@mail.test", smtp, pop3));
            }
        }
    }
    let grid = builder.join().await?;
    println!("joined");
    loop {
        let task = grid.receive().await?;
        std::thread::sleep(computing_time);
        grid.send(task.sender(), &task.decode::<Vec<u8>>()?).await?;
    }
}
