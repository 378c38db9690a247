//! Commands that need what a hot edge does not hold. Each waits for one fetch, which also brings the keys of the
//! commands behind it. One that still cannot run is left to the core member.

use covey_commands::{Effect, Reply};
use covey_core::KeyBuf;
use covey_resp::{Limits, Request, Requests};

use super::{Interpreter, Pause};
use crate::cache::Error;
use crate::resp::commands::{self, Command};

/// How far ahead a pipeline is searched for keys.
const LOOKAHEAD: usize = 64 << 10;

impl Interpreter {
    /// Follows a command that has had no effect but [`Error::NotHeld`].
    #[cold]
    pub(super) fn make_up_for(&mut self, command: &Command, request: Request) -> Result<(), Pause> {
        match self.fetched.clone() {
            None if command.needs(request).next().is_some() => return Err(Pause::Lacking),
            None | Some(Ok(())) if command.is_read() && command.shared.is_some() => {
                return self.enqueue(command, Effect::Reads, request);
            }
            fetched => self.refuse(&fetched.and_then(Result::err).unwrap_or(Error::NotHeld).into()),
        }
        Ok(())
    }

    /// Fetches for the first command, and for those that follow it in this database.
    #[cold]
    pub(super) fn fetch_ahead(&mut self, input: &mut Requests, limits: &Limits) {
        let (mut ahead, mut keys) = (input.preview(LOOKAHEAD), Vec::new());
        if let Ok(Some(request)) = input.peek(limits) {
            self.gather_unknown(request, &mut keys);
        }
        let mut is_first = true;
        while let Ok(Some(request)) = ahead.peek(limits)
            && !request[0].eq_ignore_ascii_case(b"select")
        {
            if !std::mem::take(&mut is_first) {
                self.gather_unknown(request, &mut keys);
            }
            ahead.pop();
        }
        self.waits.fetch(&self.front.cache, keys);
    }

    fn gather_unknown(&self, request: Request, keys: &mut Vec<KeyBuf>) {
        let command = commands::find(&request[0]).filter(|command| command.takes(request.count()));
        let needed =
            command.into_iter().flat_map(|command| command.needs(request)).map(|name| self.key(name));
        keys.extend(needed.filter(|key| !self.front.cache.knows(*key)).map(|key| key.to_buf()));
    }

    /// The command is run again when the edge's earlier writes have spread.
    #[cold]
    pub(super) fn await_room(&mut self) -> Result<(), Pause> {
        self.catch_up()?;
        self.waits.room(&self.front.cache);
        Err(Pause::Waiting)
    }

    /// Replies with `OK` once the core member has begun to pass changes on.
    pub fn confirm_after(&mut self, onsets: Vec<impl Future<Output = ()> + Send + 'static>) {
        if onsets.is_empty() {
            return self.out.ok();
        }
        self.waits.reply(async {
            futures::future::join_all(onsets).await;
            Reply::OK
        });
    }

    /// For a command that cannot be repeated once it has begun.
    pub fn check_known<'a>(&self, mut names: impl Iterator<Item = &'a [u8]>) -> Result<(), Error> {
        let cache = &self.front.cache;
        if !cache.is_hot() || names.all(|name| cache.knows(self.key(name))) {
            Ok(())
        } else {
            Err(Error::NotHeld)
        }
    }
}
