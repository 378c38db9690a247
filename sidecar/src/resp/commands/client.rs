//! `CLIENT`: what a connection calls itself, and whether it caches.

use covey_core::MAX_KEY_LEN;
use covey_resp::{Protocol, Request};

use super::Done;
use crate::cache::Error;
use crate::resp::ClientId;
use crate::resp::arguments::{Keyword, integer, misfit};
use crate::resp::interpreter::Interpreter;
use crate::resp::refusal::{Refusal, quote};
use crate::resp::tracking::Mode;

const LONGEST_NAME: usize = 1024;
const MOST_PREFIXES: usize = 64;
const SUBCOMMANDS: &[&str] = &["id", "setname", "getname", "setinfo", "info", "tracking", "caching"];

#[derive(Debug, Default)]
pub struct Identity {
    pub(super) name: String,
    library: String,
    library_version: String,
}

pub(super) fn name(word: &[u8]) -> Result<String, Refusal> {
    if word.len() > LONGEST_NAME {
        return Err(Refusal::Words("the name is longer than 1024 bytes; shorten it"));
    }
    let name = str::from_utf8(word).ok().filter(|name| name.bytes().all(|byte| byte.is_ascii_graphic()));
    Ok(name
        .ok_or(Refusal::Words("Client names cannot contain spaces, newlines or special characters."))?
        .into())
}

pub fn client(interpreter: &mut Interpreter, request: Request) -> Done {
    let Interpreter { out, identity, id, space, .. } = interpreter;
    match (&*Keyword::of(&request[1]), request.count()) {
        (b"id", 2) => out.integer(id.0),
        (b"getname", 2) => out.bulk_or_null(Some(&identity.name).filter(|name| !name.is_empty())),
        (b"setname", 3) => {
            identity.name = name(&request[2])?;
            out.ok();
        }
        (b"setinfo", 4) => {
            match &*Keyword::of(&request[2]) {
                b"lib-name" => identity.library = name(&request[3])?,
                b"lib-ver" => identity.library_version = name(&request[3])?,
                _ => return Err(Refusal::Option(quote(&request[2]))),
            }
            out.ok();
        }
        (b"info", 2) => {
            let (Identity { name, library, library_version }, resp) = (identity, out.protocol as u8);
            let (id, db) = (id.0, space.0);
            out.text(&format!(
                "id={id} name={name} db={db} resp={resp} lib-name={library} lib-ver={library_version}\n"
            ));
        }
        (b"tracking", 3..) => return tracking(interpreter, request),
        (b"caching", 3) => return caching(interpreter, &request[2]),
        _ => return Err(misfit("client", SUBCOMMANDS, request)),
    }
    Ok(())
}

#[derive(Default)]
struct Options<'a> {
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
    redirect: Option<ClientId>,
    prefixes: Vec<&'a [u8]>,
}

impl<'a> Options<'a> {
    fn parse(request: Request<'a>) -> Result<Self, Refusal> {
        let (mut options, mut words) = (Self::default(), request.words(3));
        while let Some(word) = words.next() {
            match &*Keyword::of(word) {
                b"bcast" => options.broadcast = true,
                b"optin" => options.opt_in = true,
                b"optout" => options.opt_out = true,
                b"noloop" => options.no_loop = true,
                b"prefix" => options.prefixes.push(words.next().ok_or(Refusal::Syntax)?),
                b"redirect" => {
                    let id = integer(words.next().ok_or(Refusal::Syntax)?)?;
                    options.redirect = Some(ClientId(id.try_into().unwrap_or(0)));
                }
                _ => return Err(Refusal::Syntax),
            }
        }
        Ok(options)
    }

    fn mode(&self) -> Result<Mode, Refusal> {
        Err(Refusal::Words(match (self.broadcast, self.opt_in, self.opt_out) {
            (true, false, false) => return Ok(Mode::Broadcast),
            (true, ..) => "OPTIN and OPTOUT are not compatible with BCAST",
            _ if !self.prefixes.is_empty() => "PREFIX option requires BCAST mode to be enabled",
            (_, true, true) => "You can't use both OPTIN and OPTOUT",
            (_, true, _) => return Ok(Mode::OptIn),
            (_, _, true) => return Ok(Mode::OptOut),
            _ => return Ok(Mode::Reads),
        }))
    }
}

fn tracking(interpreter: &mut Interpreter, request: Request) -> Done {
    let options = Options::parse(request)?;
    match &*Keyword::of(&request[2]) {
        b"on" => start_tracking(interpreter, options)?,
        b"off" => interpreter.tracking = None,
        _ => return Err(Refusal::Syntax),
    }
    interpreter.confirm_after(interpreter.tracking.iter().flat_map(|tracking| tracking.onsets()).collect());
    Ok(())
}

fn start_tracking(interpreter: &mut Interpreter, mut options: Options) -> Done {
    let (mode, current) = (options.mode()?, interpreter.tracking.as_ref());
    if options.redirect.is_some_and(|id| !interpreter.front.has_given(id)) {
        return Err(Refusal::Words("The client ID you want redirect to does not exist"));
    } else if interpreter.out.protocol != Protocol::Resp3 && options.redirect.is_none() {
        // Redis would accept, and the client would cache for ever.
        return Err(Refusal::Words("RESP2 cannot carry invalidations; send HELLO 3 first, or give REDIRECT"));
    } else if current.is_some_and(|tracking| tracking.mode != mode) {
        return Err(Refusal::Words("You can't switch modes before disabling tracking for this client"));
    } else if current.map_or(0, |tracking| tracking.prefixes().len()) + options.prefixes.len() > MOST_PREFIXES
    {
        return Err(Refusal::Words("a connection may track 64 prefixes; use fewer and shorter ones"));
    } else if let Some(long) = options.prefixes.iter().find(|prefix| prefix.len() > MAX_KEY_LEN) {
        return Err(Error::KeyTooLong(long.len()).into());
    }
    if mode == Mode::Broadcast && options.prefixes.is_empty() {
        options.prefixes.push(&[]);
    }
    let (front, is_new) = (&interpreter.front, current.is_none());
    let tracking = interpreter.tracking.get_or_insert_with(|| front.tracker.start(interpreter.id, mode));
    if !tracking.add_prefixes(options.prefixes) {
        interpreter.tracking.take_if(|_| is_new);
        return Err(Refusal::Words("there is no memory for these prefixes; use fewer and shorter ones"));
    }
    (tracking.no_loop, tracking.redirect) = (options.no_loop, options.redirect);
    Ok(())
}

fn caching(interpreter: &mut Interpreter, answer: &[u8]) -> Done {
    let tracking = interpreter.tracking.as_mut().ok_or(Refusal::Words(
        "CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
    ))?;
    match (&*Keyword::of(answer), tracking.mode) {
        (b"yes", Mode::OptIn) | (b"no", Mode::OptOut) => tracking.opted = true,
        (b"yes", _) => {
            return Err(Refusal::Words(
                "CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.",
            ));
        }
        (b"no", _) => {
            return Err(Refusal::Words(
                "CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.",
            ));
        }
        _ => return Err(Refusal::Syntax),
    }
    interpreter.out.ok();
    Ok(())
}
