//! A blocking connection that speaks just enough of each protocol to tell where a reply ends.
//!
//! A reply that reports a failure is an error, so no server can look quick by refusing.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use anyhow::{Result, bail, ensure};
use covey_e2e::wait::DEADLINE;

use super::Endpoint;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Http,
    Redis,
    Memcached,
}

#[derive(Debug)]
pub struct Connection {
    stream: BufReader<TcpStream>,
    protocol: Protocol,
}

impl Connection {
    pub fn open(endpoint: Endpoint) -> Result<Self> {
        let stream = TcpStream::connect(endpoint.address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(DEADLINE))?;
        stream.set_write_timeout(Some(DEADLINE))?;
        Ok(Self { stream: BufReader::new(stream), protocol: endpoint.protocol })
    }

    pub fn send(&mut self, requests: &[u8]) -> Result<()> {
        Ok(self.stream.get_mut().write_all(requests)?)
    }

    /// Takes replies whose length is known, without parsing them.
    pub fn fill(&mut self, replies: &mut [u8]) -> Result<()> {
        Ok(self.stream.read_exact(replies)?)
    }

    pub fn ask(&mut self, request: &[u8]) -> Result<String> {
        self.send(request)?;
        self.reply()
    }

    /// A Redis command whose arguments hold no spaces.
    pub fn command(&mut self, words: &str) -> Result<String> {
        self.ask(super::script::command(words.split(' ')).as_bytes())
    }

    /// One whole reply, as it was sent. Of a stream of events, only the head.
    pub fn reply(&mut self) -> Result<String> {
        let mut reply = self.line()?;
        let number = |text: &str| text.trim().parse::<i64>();
        match (self.protocol, reply.split_at(1)) {
            (Protocol::Redis, ("+" | ":", _)) => {}
            (Protocol::Redis, ("$", length)) => {
                if let Ok(length) = usize::try_from(number(length)?) {
                    reply += &self.text(length + 2)?;
                }
            }
            (Protocol::Redis, ("*", count)) => {
                for _ in 0..number(count)? {
                    reply += &self.reply()?;
                }
            }
            (Protocol::Memcached, _) if reply.starts_with("VALUE") => {
                reply += &(self.line()? + &self.line()?)
            }
            (Protocol::Memcached, _) if reply.starts_with("STORED") => {}
            (Protocol::Http, _) if reply.starts_with("HTTP/1.1 2") => {
                let mut length = 0;
                while !reply.ends_with("\r\n\r\n") {
                    let header = self.line()?;
                    if let Some(value) = header.to_ascii_lowercase().strip_prefix("content-length:") {
                        length = value.trim().parse()?;
                    }
                    reply += &header;
                }
                reply += &self.text(length)?;
            }
            _ => bail!("the server answered {reply:?}"),
        }
        Ok(reply)
    }

    fn line(&mut self) -> Result<String> {
        let mut line = String::new();
        ensure!(self.stream.read_line(&mut line)? > 0, "the server closed the connection");
        Ok(line)
    }

    fn text(&mut self, length: usize) -> Result<String> {
        let mut bytes = vec![0; length];
        self.fill(&mut bytes)?;
        Ok(String::from_utf8(bytes)?)
    }
}
