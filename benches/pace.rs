//! Sends requests on a fixed schedule for `latency.py`, and prints each one's latency in microseconds.
//!
//! Latency counts from when a request was due, not from when it was sent, so a stall is charged to every request
//! that it held up. Usage: `pace PORT REQUESTS_A_SECOND SECONDS`.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::{Duration, Instant};

const CONNECTIONS: u32 = 20;
const KEYS: u32 = 10_000;
const BODY_BYTES: usize = 100;

fn main() {
    let numbers: Vec<u32> = std::env::args().filter_map(|argument| argument.parse().ok()).collect();
    let [port, rate, seconds] = numbers[..] else { return println!("run this through benches/run latency") };
    let start = Instant::now() + Duration::from_millis(100);
    let send = move |first: u32| -> std::io::Result<Vec<Duration>> {
        let mut stream = BufReader::new(TcpStream::connect(format!("127.0.0.1:{port}"))?);
        stream.get_ref().set_nodelay(true)?;
        stream.get_ref().set_read_timeout(Some(Duration::from_secs(5)))?;
        let (mut latencies, mut head) = (Vec::new(), String::new());
        for number in (first..rate * seconds).step_by(CONNECTIONS as usize) {
            let request = format!("GET /api/items HTTP/1.1\r\nHost: bench\r\nX-API-Key: key-{}\r\n\r\n", number % KEYS);
            let due = start + Duration::from_secs(number.into()) / rate;
            thread::sleep(due.saturating_duration_since(Instant::now()));
            stream.get_mut().write_all(request.as_bytes())?;
            head.clear();
            while stream.read_line(&mut head)? > 2 {}
            assert!(head.starts_with("HTTP/1.1 200"), "{head}");
            stream.read_exact(&mut [0; BODY_BYTES])?;
            latencies.push(due.elapsed());
        }
        Ok(latencies)
    };
    let senders: Vec<_> = (0..CONNECTIONS).map(|first| thread::spawn(move || send(first))).collect();
    let latencies: Vec<_> = senders.into_iter().flat_map(|sender| sender.join().unwrap().unwrap()).collect();
    println!("{}", latencies.iter().map(|latency| latency.as_micros().to_string()).collect::<Vec<_>>().join(" "));
}
