//! A blocking, buffered socket with a length before each message. It checks nothing, and reuses one
//! buffer.

use std::io::{BufReader, BufWriter, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::time::Instant;

use anyhow::{Result, anyhow, ensure};

use super::Exchange;

const BUFFER_BYTES: usize = 64 << 10;

struct Socket {
    reader: BufReader<TcpStream>,
    writer: BufWriter<TcpStream>,
    buffer: Vec<u8>,
}

pub(super) fn rate(exchange: Exchange) -> Result<f64> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let mut client = Socket::new(TcpStream::connect(listener.local_addr()?)?, exchange)?;
    let server = Socket::new(listener.accept()?.0, exchange)?;
    let server = std::thread::spawn(move || server.serve(exchange));
    let started = Instant::now();
    let mut sent = 0;
    while sent % exchange.stride() != 0 || started.elapsed() < exchange.duration {
        client.send(exchange.size)?;
        if exchange.is_echoed {
            client.receive()?;
        }
        sent += 1;
    }
    client.send(0)?;
    client.receive()?;
    let seconds = started.elapsed().as_secs_f64();
    ensure!(
        server
            .join()
            .map_err(|_| anyhow!("the server panicked"))??
            == sent * exchange.size as u64,
        "bytes went missing"
    );
    Ok(sent as f64 / seconds)
}

impl Socket {
    fn new(stream: TcpStream, exchange: Exchange) -> Result<Self> {
        stream.set_nodelay(true)?;
        let reader = BufReader::with_capacity(BUFFER_BYTES, stream.try_clone()?);
        Ok(Self {
            reader,
            writer: BufWriter::with_capacity(BUFFER_BYTES, stream),
            buffer: vec![7; exchange.size],
        })
    }

    fn serve(mut self, exchange: Exchange) -> Result<u64> {
        let mut bytes = 0;
        loop {
            let size = self.receive()?;
            bytes += size as u64;
            if exchange.is_echoed || size == 0 {
                self.send(size)?;
            }
            if size == 0 {
                self.writer.flush()?;
                return Ok(bytes);
            }
        }
    }

    fn send(&mut self, size: usize) -> Result<()> {
        self.writer.write_all(&size.to_le_bytes())?;
        Ok(self.writer.write_all(&self.buffer[..size])?)
    }

    fn receive(&mut self) -> Result<usize> {
        self.writer.flush()?;
        let mut size = [0; size_of::<usize>()];
        self.reader.read_exact(&mut size)?;
        let size = usize::from_le_bytes(size);
        self.reader.read_exact(&mut self.buffer[..size])?;
        Ok(size)
    }
}
