//! Counts primes on four worker processes, and kills one of them half-way.
//!
//! It needs the daemons, which `sss-ctl up` starts. Without an argument the program is the
//! coordinator, and starts the workers as copies of itself with the communicator's name.

use std::ops::Range;
use std::process::{Child, Command};
use std::time::Duration;

use sss_grid::Grid;

const WORKERS: usize = 4;
const TASKS: u64 = 40;
const NUMBERS_PER_TASK: u64 = 25_000;

type Outcome = Result<(), Box<dyn std::error::Error>>;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Outcome {
    let name = std::env::args().nth(1);
    let is_worker = name.is_some();
    let communicator = name.unwrap_or_else(|| format!("primes-{}", std::process::id()));
    let grid = Grid::builder(&communicator)
        .ttl(Duration::from_secs(3))
        .join()
        .await?;
    if is_worker {
        work(grid).await
    } else {
        coordinate(grid, &communicator).await
    }
}

async fn coordinate(grid: Grid, communicator: &str) -> Outcome {
    let start = |_| {
        Command::new(std::env::current_exe()?)
            .arg(communicator)
            .spawn()
    };
    let mut workers = (0..WORKERS).map(start).collect::<Result<Vec<Child>, _>>()?;
    grid.wait_for(WORKERS).await?;

    let mut tasks: Vec<Range<u64>> = (0..TASKS)
        .map(|number| number * NUMBERS_PER_TASK..(number + 1) * NUMBERS_PER_TASK)
        .collect();
    let mut primes = 0;
    while !tasks.is_empty() {
        if tasks.len() as u64 == TASKS / 2 {
            workers[0].kill()?;
        }
        let mut status = grid
            .scatter_each(tasks.iter().take(WORKERS).map(Some))
            .await?;
        for answer in grid.gather(&mut status, Duration::from_secs(30)).await? {
            // An answer names its task, so one that comes late or twice is counted once.
            let (done, count): (Range<u64>, usize) = answer.decode()?;
            if let Some(index) = tasks.iter().position(|task| *task == done) {
                tasks.remove(index);
                primes += count;
            }
        }
        for (rank, _) in status.missing() {
            println!("rank {rank} did not answer, so another gets its task");
        }
    }
    println!(
        "there are {primes} primes below {}",
        TASKS * NUMBERS_PER_TASK
    );

    // `None` in place of a task tells the workers to leave.
    grid.scatter(&None::<Range<u64>>).await?;
    if let Err(error) = grid.leave().await {
        println!("{error}");
    }
    for worker in &mut workers {
        worker.wait()?;
    }
    Ok(())
}

async fn work(grid: Grid) -> Outcome {
    loop {
        let message = grid.receive().await?;
        let Some(task) = message.decode::<Option<Range<u64>>>()? else {
            return Ok(grid.leave().await?);
        };
        let answer = (task.clone(), task.filter(is_prime).count());
        grid.send(message.sender(), &answer).await?;
    }
}

fn is_prime(number: &u64) -> bool {
    *number > 1 && (2..=number.isqrt()).all(|divisor| !number.is_multiple_of(divisor))
}
