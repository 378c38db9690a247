//! Running a client's commands in order.
//!
//! Replies keep the order of the commands, and every command sees the writes before it. An invalidation
//! is only ever written between two replies, so it never overtakes the read that it concerns.

use covey_commands::Effect;
use covey_core::Version;
use covey_resp::{Limits, ProtocolError, Replies, Request, Requests};

use super::{Interpreter, span};
use crate::cache::jobs::Job;
use crate::cache::{Error, Expiry, Put};
use crate::resp::commands::{self, Command, Done, Run, Write};
use crate::resp::memory::BUFFER;
use crate::resp::refusal::{Refusal, quote};
use crate::resp::tracking::Tracking;
use crate::resp::waits::{Answer, Proposal};
use crate::resp::{Front, STRANGERS_LIMITS};

/// How many keys of a pipeline are fetched from memory together.
const LOOKAHEAD: usize = 32;
/// The replies that may pile up even when the budget has nothing to spare.
const LEAST_BACKLOG: usize = 1 << 10;

/// Why no more commands can run for now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    /// The next one has not arrived.
    Hungry,
    /// Replies must be sent first.
    Backlog,
    /// [`Interpreter::await_answers`] must be awaited.
    Waiting,
    /// A hot edge must fetch its keys. [`Interpreter::run`] gives this as `Waiting`.
    Lacking,
    /// The budget has no room for the next reply.
    Crowded,
    Closed,
}

impl Interpreter {
    /// Runs commands for as long as it can.
    pub fn run(&mut self, input: &mut Requests) -> Pause {
        self.send_news();
        // For a client that does not read, requests or replies pile up: whichever take less room.
        // The buffer doubles as it grows, so replies may fill half of what can be paid for.
        let affordable = (self.out.footprint() + self.memory.share.budget().spare()) / 2;
        let backlog = input.unread().max(BUFFER).min(affordable).max(LEAST_BACKLOG);
        let mut prefetched = 0;
        let pause = loop {
            prefetched = if prefetched > 1 { prefetched - 1 } else { self.prefetch(input) };
            let step = if self.out.unsent().len() >= backlog {
                Err(Pause::Backlog)
            } else if self.replay.is_some() {
                self.step_replay()
            } else {
                let limits = if self.is_admitted { self.front.limits } else { STRANGERS_LIMITS };
                self.step(input, &limits, false)
            };
            match step {
                _ if self.is_closed => break Pause::Closed,
                Ok(()) => {}
                Err(pause) => break pause,
            }
        };
        self.write_puts();
        self.effort.add(self.uncounted);
        span::note_count(self.uncounted);
        self.streak.flush(&self.front.calls);
        self.front.traffic.commands.inc_by(std::mem::take(&mut self.uncounted));
        self.send_news();
        match pause {
            Pause::Backlog if self.waits.has_jobs() => pause,
            _ if !self.waits.is_empty() => Pause::Waiting,
            _ if self.is_closed => Pause::Closed,
            _ => pause,
        }
    }

    /// Prepares for the key of a request that has come alone.
    pub async fn gather(&mut self, input: &Requests) {
        let mut names = input.upcoming();
        if let (true, Some(name), None) = (self.is_admitted, names.next(), names.next()) {
            self.front.cache.gather(self.key(name)).await;
        }
    }

    /// Prepares for the keys of a pipeline, and gives the number of requests that this covers.
    fn prefetch(&self, input: &Requests) -> usize {
        let mut covered = 0;
        if self.is_admitted && input.upcoming().nth(1).is_some() {
            self.front.cache.prefetch(
                input.upcoming().take(LOOKAHEAD).inspect(|_| covered += 1).map(|name| self.key(name)),
            );
        }
        covered
    }

    /// Waits for the commands that other members have a say in, and replies to them.
    pub async fn await_answers(&mut self) {
        for answer in self.waits.answers(&self.front.cache).await {
            match &answer {
                Answer::Fetched(fetched) => self.fetched = Some(fetched.clone()),
                Answer::Done(done) if !done.as_ref().is_ok_and(|done| done.is_from_copy) => {
                    self.tracking.iter_mut().for_each(Tracking::read_elsewhere);
                }
                _ => {}
            }
            let wrote = |version| self.tracking.iter_mut().for_each(|tracking| tracking.wrote(version));
            match answer.reply(&mut self.out, wrote) {
                Ok(errors) => _ = self.front.traffic.errors.inc_by(errors.into()),
                Err(refusal) => self.refuse(&refusal),
            }
        }
        if self.waits.is_empty() {
            self.tracking.iter_mut().for_each(Tracking::end_jobs);
        }
    }

    fn step_replay(&mut self) -> Result<(), Pause> {
        let Some(mut replay) = self.replay.take_if(|replay| replay.unread() > 0) else {
            self.replay = None;
            self.tracking.iter_mut().for_each(Tracking::end_command);
            return Ok(());
        };
        let step = self.step(&mut replay, &Limits::NONE, true);
        self.replay = Some(replay);
        step
    }

    /// Takes the first request, or leaves it for after a pause.
    fn step(&mut self, input: &mut Requests, limits: &Limits, is_replayed: bool) -> Result<(), Pause> {
        let request = match input.peek(limits) {
            Ok(request) => request.ok_or(Pause::Hungry)?,
            Err(error) => return self.reject_frame(error),
        };
        match self.screen(request) {
            Ok(command) => {
                self.last_command = command;
                let began = self.streak.start();
                match self.execute(command, request) {
                    Ok(()) => self.fetched = None,
                    Err(Pause::Lacking) => {
                        self.fetch_ahead(input, limits);
                        return Err(Pause::Waiting);
                    }
                    Err(pause) => return Err(pause),
                }
                if !is_replayed {
                    self.streak.note(command, began.map(|began| began.elapsed()), &self.front.calls);
                }
                // `CLIENT CACHING` holds for the next command, or for the whole of the next transaction.
                let goes_on = is_replayed || self.replay.is_some() || self.transaction.is_some();
                if let Some(tracking) =
                    self.tracking.as_mut().filter(|_| !goes_on && command.name != "client")
                {
                    tracking.end_command();
                }
            }
            Err(refusal) => {
                self.catch_up()?;
                self.transaction.iter_mut().for_each(|transaction| transaction.failed = true);
                self.is_closed = self.front.gate.spots_http(&request[0]);
                self.refuse(&refusal);
            }
        }
        self.uncounted += 1;
        input.pop();
        Ok(())
    }

    fn screen(&self, request: Request) -> Result<&'static Command, Refusal> {
        let is_repeated = request[0].eq_ignore_ascii_case(self.last_command.name.as_bytes());
        match if is_repeated { Some(self.last_command) } else { commands::find(&request[0]) } {
            None => Err(Refusal::Unknown(quote(&request[0]))),
            Some(command) if !command.takes(request.count()) => Err(Refusal::Arity(command.name.into())),
            Some(command) if !self.is_admitted && !command.is_open() => Err(Refusal::Unauthenticated),
            Some(command) if self.only_listens() && !command.suits_subscribers() => {
                Err(Refusal::Subscribed(command.name))
            }
            Some(command) => Ok(command),
        }
    }

    fn execute(&mut self, command: &Command, request: Request) -> Result<(), Pause> {
        let done = match command.run {
            _ if self.transaction.is_some() && command.is_queued() => {
                self.catch_up()?;
                commands::queue(self, command, request)
            }
            // A write that has been queued, or has begun, can no longer wait.
            _ if command.is_write() && self.front.cache.will_have_room(&Error::Full) => {
                return self.await_room();
            }
            Run::Job(shared) => return self.enqueue(command, shared.effect_of(request), request),
            Run::Query(shared) => {
                self.catch_up()?;
                self.tracking.iter().for_each(|tracking| tracking.note(command.reads(request)));
                self.read(|interpreter, request| interpreter.query(shared, request), request)?
            }
            Run::Planned(plan) => match plan(request) {
                Ok(Write::Plain(value, expiry)) => return self.put(&request[1], value, expiry),
                Ok(Write::Owned(proposal)) => return self.propose(command, request, proposal),
                Ok(Write::Nothing) => self.catch_up().and_then(|()| self.read(commands::get, request))?,
                Err(refusal) => self.catch_up().map(|()| Err(refusal))?,
            },
            Run::Direct(run) => {
                self.catch_up()?;
                self.tracking.iter().for_each(|tracking| tracking.note(command.reads(request)));
                if command.is_read() { self.read(run, request)? } else { self.reply(run, request)? }
            }
        };
        match done {
            Ok(()) => {}
            Err(Refusal::Cache(Error::NotHeld)) => return self.make_up_for(command, request),
            Err(refusal) => self.refuse(&refusal),
        }
        Ok(())
    }

    #[inline]
    fn read(
        &mut self,
        run: impl FnOnce(&mut Self, Request) -> Done,
        request: Request,
    ) -> Result<Done, Pause> {
        match self.front.cache.check_fresh(None) {
            Ok(()) => self.reply(run, request),
            Err(stale) => Ok(Err(stale.into())),
        }
    }

    /// Runs a command that replies at once. Only reads can find that they lack room, so it is safe to repeat.
    #[inline]
    fn reply(
        &mut self,
        run: impl FnOnce(&mut Self, Request) -> Done,
        request: Request,
    ) -> Result<Done, Pause> {
        let start = self.out.unsent().len();
        let done = run(self, request);
        if self.memory.lacking == 0 && done.is_ok() {
            self.memory.stop_waiting();
            return Ok(done);
        }
        let len = self.out.unsent().len() - start + std::mem::take(&mut self.memory.lacking);
        self.out.truncate(start);
        if done.is_err() {
            Ok(done)
        } else if len > self.front.longest_reply {
            Ok(Err(Refusal::ReplyTooLong(self.front.longest_reply)))
        } else if start > 0 || self.memory.renew(&mut self.out, len) {
            Err(Pause::Backlog)
        } else {
            self.memory.wait().map_or_else(|busy| Ok(Err(Error::from(busy).into())), |()| Err(Pause::Crowded))
        }
    }

    fn put(&mut self, name: &[u8], value: &[u8], expiry: Expiry) -> Result<(), Pause> {
        if self.waits.is_empty() && self.puts.push(name, value, expiry) {
            return Ok(());
        }
        self.catch_up()?;
        if !self.puts.push(name, value, expiry) {
            let written = self.front.cache.put(self.key(name), Put { value, content_type: None, expiry });
            if written.as_ref().is_err_and(|refusal| self.front.cache.will_have_room(refusal)) {
                return self.await_room();
            }
            confirm(written, &self.front, &mut self.out, &mut self.tracking);
            self.has_written = true;
        }
        Ok(())
    }

    fn query(&mut self, command: &covey_commands::Command, request: Request) -> Done {
        let reply = self.front.cache.query(self.space, (command, request), self.front.longest_reply)??;
        self.memory.reply(&mut self.out, &reply);
        Ok(())
    }

    fn propose(&mut self, command: &Command, request: Request, proposal: Proposal) -> Result<(), Pause> {
        let (key, effect) =
            (self.key(request.word(1)), command.shared.map_or(Effect::Writes, |it| it.effect));
        if self.waits.has_jobs() {
            return self.enqueue(command, effect, request);
        } else if !self.waits.can_join(key) {
            return Err(Pause::Waiting);
        }
        self.write_puts();
        let alone = (effect == Effect::Plain).then(|| self.job(effect, request));
        self.waits.propose(&self.front.cache, key, proposal, alone);
        Ok(())
    }

    pub(super) fn enqueue(
        &mut self,
        command: &Command,
        effect: Effect,
        request: Request,
    ) -> Result<(), Pause> {
        if !self.waits.can_enqueue(request) {
            return Err(Pause::Waiting);
        }
        self.write_puts();
        self.tracking
            .iter_mut()
            .for_each(|tracking| tracking.note_for_job(self.space, command.reads(request)));
        self.waits.enqueue(self.job(effect, request));
        Ok(())
    }

    fn job(&self, effect: Effect, request: Request) -> Job {
        let mut commands = Requests::default();
        commands.push(request);
        self.front.cache.job(commands, effect, self.space, self.out.protocol)
    }

    fn write_puts(&mut self) {
        if !self.puts.is_empty() {
            let Self { front, out, tracking, puts, space, .. } = self;
            front.cache.put_each(puts.iter(*space), |written| confirm(written, front, out, tracking));
            puts.clear();
            self.has_written = true;
        }
    }

    /// Sees to it that every earlier command has its reply.
    pub(super) fn catch_up(&mut self) -> Result<(), Pause> {
        self.write_puts();
        if self.waits.is_empty() { Ok(()) } else { Err(Pause::Waiting) }
    }

    fn reject_frame(&mut self, error: ProtocolError) -> Result<(), Pause> {
        self.catch_up()?;
        self.refuse(&Refusal::of_frame(error, self.is_admitted));
        self.front.traffic.dropped.inc();
        self.is_closed = true;
        Ok(())
    }

    fn send_news(&mut self) {
        if !self.waits.is_empty() || self.replay.is_some() {
            return;
        }
        if let Some(tracking) = &mut self.tracking {
            self.front.traffic.invalidations.inc_by(tracking.deliver(&mut self.out));
        }
        if self
            .subscriber
            .take_if(|subscriber| commands::send_messages(subscriber, &mut self.out).is_err())
            .is_some()
        {
            self.front.traffic.dropped.inc();
            self.is_closed = true;
        }
    }
}

/// Replies to a plain write. It takes the parts of an interpreter, as that is borrowed while its puts are written.
fn confirm(
    written: Result<Version, Error>,
    front: &Front,
    out: &mut Replies,
    tracking: &mut Option<Tracking>,
) {
    match written {
        Ok(version) => {
            tracking.iter_mut().for_each(|tracking| tracking.wrote(version));
            out.ok();
        }
        Err(error) => {
            let refusal = Refusal::from(error);
            front.traffic.errors.inc();
            span::note_refusal(&refusal);
            out.error(refusal);
        }
    }
}
