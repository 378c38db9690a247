//! A Redis client that shares no code with the server, and shows replies as short text.

use std::fmt;
use std::net::SocketAddr;

use anyhow::{Context, Result, bail, ensure};
use covey_e2e::wait::DEADLINE;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reply {
    /// A status, an error, an integer or a null, with its marker.
    Line(String),
    Text(String),
    /// An array, a map, a set or a push, by its marker.
    List(char, Vec<Reply>),
}

impl Reply {
    pub fn items(&self) -> &[Self] {
        if let Self::List(_, items) = self { items } else { &[] }
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Line(line) if ["_", "$-1", "*-1"].contains(&line.as_str()) => f.write_str("nil"),
            Self::Line(text) | Self::Text(text) => f.write_str(text),
            Self::List(marker, items) => {
                let items: Vec<_> = items.iter().map(Self::to_string).collect();
                write!(f, "{}[{}]", marker.to_string().trim_matches('*'), items.join(" "))
            }
        }
    }
}

/// Text with spaces, as one word of a command.
pub fn word(text: &str) -> String {
    text.replace(char::is_whitespace, "·")
}

/// A command whose words are separated by single spaces. Within a word, `·` stands for a space.
pub fn encode(command: &str) -> String {
    let words: Vec<_> = command
        .split(' ')
        .map(|word| word.replace('·', " "))
        .map(|word| format!("${}\r\n{word}\r\n", word.len()))
        .collect();
    format!("*{}\r\n{}", words.len(), words.concat())
}

pub struct Connection(BufReader<TcpStream>);

impl Connection {
    pub async fn open(address: SocketAddr) -> Result<Self> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        Ok(Self(BufReader::new(stream)))
    }

    pub async fn write(&mut self, bytes: impl AsRef<[u8]>) -> Result<()> {
        Ok(timeout(DEADLINE, self.0.write_all(bytes.as_ref())).await??)
    }

    pub async fn reply(&mut self) -> Result<Reply> {
        timeout(DEADLINE, self.parse()).await.context("no reply")?
    }

    pub async fn ask(&mut self, command: &str) -> Result<Reply> {
        self.write(encode(command)).await?;
        self.reply().await
    }

    /// Sends all the commands before it reads any reply.
    pub async fn pipeline(&mut self, commands: &[impl AsRef<str>]) -> Result<Vec<Reply>> {
        self.write(commands.iter().map(|command| encode(command.as_ref())).collect::<String>()).await?;
        let mut replies = Vec::new();
        for _ in commands {
            replies.push(self.reply().await?);
        }
        Ok(replies)
    }

    /// Sends lines of `COMMAND => REPLY` as one pipeline, and checks the replies.
    pub async fn play(&mut self, script: &str) -> Result<()> {
        let lines = script.trim().lines().map(|line| line.trim().split_once(" => "));
        let (commands, expected): (Vec<_>, Vec<_>) = lines.collect::<Option<_>>().context("a bad script")?;
        for (index, reply) in self.pipeline(&commands).await?.iter().enumerate() {
            check(reply, expected[index]).with_context(|| commands[index].to_owned())?;
        }
        Ok(())
    }

    pub async fn expect(&mut self, expected: &str) -> Result<()> {
        check(&self.reply().await?, expected)
    }

    /// Requires that the server has nothing more to say, and closes.
    pub async fn ends(&mut self) -> Result<()> {
        let mut rest = Vec::new();
        timeout(DEADLINE, self.0.read_to_end(&mut rest)).await??;
        ensure!(rest.is_empty(), "the server also said {}", rest.escape_ascii());
        Ok(())
    }

    async fn parse(&mut self) -> Result<Reply> {
        let mut line = String::new();
        self.0.read_line(&mut line).await?;
        let line = line.strip_suffix("\r\n").context("the connection was closed")?;
        match (line.chars().next(), line.get(1..).and_then(|len| len.parse::<usize>().ok())) {
            (Some('$' | '='), Some(len)) => {
                let mut bytes = vec![0; len + 2];
                self.0.read_exact(&mut bytes).await?;
                Ok(Reply::Text(
                    String::from_utf8_lossy(bytes.strip_suffix(b"\r\n").context("no end")?).into(),
                ))
            }
            (Some(marker @ ('*' | '%' | '~' | '>')), Some(len)) => {
                let mut items = Vec::new();
                for _ in 0..len * if marker == '%' { 2 } else { 1 } {
                    items.push(Box::pin(self.parse()).await?);
                }
                Ok(Reply::List(marker, items))
            }
            (Some('+' | '-' | ':' | '_' | '$' | '*' | ',' | '#'), _) => Ok(Reply::Line(line.into())),
            _ => bail!("not a reply: {line}"),
        }
    }
}

/// In `expected`, `…` stands for any text.
fn check(reply: &Reply, expected: &str) -> Result<()> {
    let text = reply.to_string();
    let mut parts = expected.split('…');
    let rest = parts.next().and_then(|first| text.strip_prefix(first));
    let rest = parts.fold(rest, |rest, part| Some(rest?.split_once(part)?.1));
    ensure!(
        rest.is_some_and(|rest| rest.is_empty() || expected.ends_with('…')),
        "got {text}, not {expected}"
    );
    Ok(())
}
