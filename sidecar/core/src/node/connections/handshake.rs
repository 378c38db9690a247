//! How connections begin. Two members keep one connection, whichever of them dialed.
//!
//! Both sides judge a Hello by the same rules. The dialer ends a connection that fails them, so that it is
//! sure to learn who is at the address.

use std::cmp::Reverse;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::names::{self, Claim};
use super::outbox::Outbox;
use super::{Connections, Peer, Who};
use crate::node::event::Events;
use crate::node::protocol1;
use crate::node::queue::Queue;
use crate::node::{ConnectionId, Event, Loss, Outgoing};
use crate::replica::Replica;
use crate::wire::frame::Body as Frame;
use crate::{Config, PROTOCOL, Stamp, wire};

const LONGEST_NAME: usize = 253;

/// A connection without a peer: it awaits the Hello, or its end.
#[derive(Debug)]
pub(super) struct Handshake {
    remote: IpAddr,
    pub dialed: Option<SocketAddr>,
    pub since: Duration,
    outbox: Queue,
    /// What this member's Hello says of its right to its name.
    claim: Claim,
    /// Why its Hello was refused. The other side is left to hang up.
    pub dismissal: Option<Loss>,
}

impl Handshake {
    fn new(remote: IpAddr, dialed: Option<SocketAddr>, hello: wire::Hello, now: Duration) -> Self {
        let (mut outbox, claim) = (Queue::default(), Claim::of(&hello));
        outbox.push(Frame::Hello(hello));
        Self { remote, dialed, since: now, outbox, claim, dismissal: None }
    }
}

/// A Hello that was found good. Its peer enters the roster with [`Connections::establish`].
#[derive(Debug)]
pub struct Greeting {
    pub peer: Peer,
    pub status: wire::Status,
    /// How far the peer has come in other members' logs.
    pub cursors: Vec<wire::Cursor>,
    /// An earlier connection under the same name, which must be closed first.
    pub displaces: Option<(ConnectionId, Loss)>,
}

impl Connections {
    pub fn accept(&mut self, connection: ConnectionId, remote: IpAddr, hello: wire::Hello, now: Duration) {
        self.handshakes.insert(connection, Handshake::new(remote, None, hello, now));
    }

    pub fn dial(
        &mut self,
        connection: ConnectionId,
        address: SocketAddr,
        hello: wire::Hello,
        now: Duration,
        events: &mut Events,
    ) {
        self.handshakes.insert(connection, Handshake::new(address.ip(), Some(address), hello, now));
        self.directory.note_dial(address, connection, now);
        events.push_back(Event::Dial { session: connection, address });
    }

    pub fn handshakes(&self) -> Vec<ConnectionId> {
        self.handshakes.keys().copied().collect()
    }

    /// The next frame of a connection that is not in the roster.
    pub fn poll_handshake(&mut self, connection: ConnectionId) -> Outgoing {
        match self.handshakes.get_mut(&connection) {
            Some(handshake) => handshake.outbox.pop().map_or(Outgoing::Idle, Outgoing::Frame),
            None => Outgoing::Finished,
        }
    }

    /// Judges a Hello. `None` if it is refused and the other side is the one to hang up.
    pub fn greet(
        &mut self,
        connection: ConnectionId,
        hello: wire::Hello,
        replica: &Replica,
        events: &mut Events,
    ) -> Result<Option<Greeting>, Loss> {
        let Some(&Handshake { remote, dialed, claim: own_claim, .. }) = self.handshakes.get(&connection)
        else {
            return Ok(None);
        };
        let (config, now) = (&replica.config, replica.clock.uptime());
        if hello.oldest_protocol > PROTOCOL || hello.protocol < protocol1::oldest_protocol(replica) {
            return self.dismiss(connection, Loss::OtherProtocol(hello.oldest_protocol, hello.protocol));
        }
        let (claim, started) = (Claim::of(&hello), names::started(&hello));
        let sound = |member: &wire::Member| {
            member.id != 0 && member.name.len().max(hello.cluster.len()) <= LONGEST_NAME
        };
        let member = hello
            .member
            .filter(sound)
            .and_then(|member| Some((member.address.parse::<SocketAddr>().ok()?, member)));
        let (Some((mut address, mut member)), Some(status)) = (member, hello.status) else {
            return Err(Loss::Violation("its Hello is incomplete".into()));
        };
        if address.ip().is_unspecified() {
            address.set_ip(remote.to_canonical());
            member.address = address.to_string();
        }
        if hello.cluster != config.cluster {
            return self.dismiss(connection, Loss::OtherCluster(hello.cluster));
        } else if member.name == config.name && member.id == config.id.0 {
            if let Some(address) = dialed {
                self.directory.identify(address, Who::Me);
            }
            return self.dismiss(connection, Loss::Unneeded);
        } else if member.name == config.name {
            if claim < own_claim {
                self.note_namesake(address.to_string(), member.name.clone(), config, now);
            }
            return self.dismiss(connection, Loss::SameName(member.name));
        }

        let peer = Peer {
            connection,
            member,
            address,
            protocol: hello.protocol,
            largest_value: usize::try_from(hello.largest_value).ok().filter(|limit| *limit > 0),
            started,
            connected_at: now,
            following_since: Stamp::default(),
            status: wire::Status::default(),
            skew: 0,
            is_ahead: false,
            agrees: None,
            digest_then: 0,
            dialed,
            attempt: if dialed.is_some() { connection.0 } else { hello.attempt },
            heard_at: now,
            echoed_at: now,
            uptime_lead: i64::MIN,
            heartbeat_at: now,
            outbox: Outbox::parked(),
        };
        if let Some(holder) = self.roster.named(&peer.member.name).filter(|holder| holder.id() != peer.id())
            && let Some(objection) = names::objection(holder, (&peer, claim, status.uptime), config, now)
        {
            return self.refuse_name(peer, objection, events);
        }
        match dialed {
            Some(dialed) => self.directory.identify(dialed, peer.who()),
            None => self.directory.take_word(address, peer.who()),
        }
        let displaces = match self.roster.named(&peer.member.name) {
            None => None,
            Some(earlier) if earlier.id() != peer.id() => {
                let loss = Loss::Broken("it has restarted, or another member has taken its name".into());
                Some((earlier.connection, loss))
            }
            Some(earlier) if is_preferred(&peer, earlier, config) => {
                Some((earlier.connection, Loss::Unneeded))
            }
            Some(_) => return self.dismiss(connection, Loss::Unneeded),
        };
        Ok(Some(Greeting { peer, status, cursors: hello.cursors, displaces }))
    }

    pub fn establish(&mut self, mut peer: Peer) {
        // Our own Hello may not have gone out yet.
        if let Some(handshake) = self.handshakes.remove(&peer.connection) {
            peer.outbox.frames = handshake.outbox;
        }
        self.meetings += u64::from(peer.is_voter());
        self.roster.insert(peer);
    }

    /// Tells a newcomer why it is not taken, if it would understand.
    fn refuse_name(
        &mut self,
        newcomer: Peer,
        objection: wire::NameTaken,
        events: &mut Events,
    ) -> Result<Option<Greeting>, Loss> {
        let loss =
            if objection.is_certain { Loss::SameName(newcomer.member.name.clone()) } else { Loss::Unneeded };
        let Some(handshake) =
            self.handshakes.get_mut(&newcomer.connection).filter(|_| !newcomer.is_protocol1())
        else {
            return Err(loss);
        };
        handshake.outbox.push(Frame::NameTaken(objection));
        handshake.dismissal = Some(loss);
        events.push_back(Event::Wake(newcomer.connection));
        Ok(None)
    }

    fn dismiss(&mut self, connection: ConnectionId, loss: Loss) -> Result<Option<Greeting>, Loss> {
        match self.handshakes.get_mut(&connection) {
            Some(handshake) if handshake.dialed.is_none() => handshake.dismissal = Some(loss),
            _ => return Err(loss),
        }
        Ok(None)
    }
}

/// Of two connections with one member, both sides keep the one that the smaller name dialed, or else the later.
fn is_preferred(new: &Peer, earlier: &Peer, config: &Config) -> bool {
    let we_are_smaller = config.name < new.member.name;
    let rank = |peer: &Peer| (peer.was_dialed() != we_are_smaller, Reverse(peer.attempt));
    rank(new) < rank(earlier)
}
