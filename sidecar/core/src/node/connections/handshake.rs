//! How connections begin. Two members keep one connection, whichever of them dialed.
//!
//! Both sides judge a Hello by the same rules. The dialer ends a connection that fails them, so that it is
//! sure to learn who is at the address.

use std::cmp::Reverse;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::outbox::Outbox;
use super::{Connections, Peer, Who};
use crate::node::event::Events;
use crate::node::queue::Queue;
use crate::node::{ConnectionId, Event, Loss, Outgoing};
use crate::replica::Replica;
use crate::wire::frame::Body as Frame;
use crate::{Config, OLDEST_PROTOCOL, PROTOCOL, wire};

const LONGEST_NAME: usize = 253;

/// A connection without a peer: it awaits the Hello, or its end.
#[derive(Debug)]
pub(super) struct Handshake {
    remote: IpAddr,
    pub dialed: Option<SocketAddr>,
    pub since: Duration,
    outbox: Queue,
    /// Its Hello was refused, and the dialer is left to hang up.
    pub is_dismissed: bool,
}

impl Handshake {
    fn new(remote: IpAddr, dialed: Option<SocketAddr>, hello: wire::Hello, now: Duration) -> Self {
        let mut outbox = Queue::default();
        outbox.push(Frame::Hello(hello));
        Self { remote, dialed, since: now, outbox, is_dismissed: false }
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
    ) -> Result<Option<Greeting>, Loss> {
        let Some(&Handshake { remote, dialed, .. }) = self.handshakes.get(&connection) else {
            return Ok(None);
        };
        let (config, now) = (&replica.config, replica.clock.uptime());
        if hello.oldest_protocol > PROTOCOL || hello.protocol < OLDEST_PROTOCOL {
            return self.dismiss(connection, Loss::OtherProtocol(hello.oldest_protocol, hello.protocol));
        }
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
        if hello.cluster != config.cluster {
            return self.dismiss(connection, Loss::OtherCluster(hello.cluster));
        } else if member.name == config.name && member.id == config.id.0 {
            if let Some(address) = dialed {
                self.directory.identify(address, Who::Me);
            }
            return self.dismiss(connection, Loss::Unneeded);
        } else if member.name == config.name {
            return self.dismiss(connection, Loss::SameName(member.name));
        }
        if address.ip().is_unspecified() {
            address.set_ip(remote.to_canonical());
            member.address = address.to_string();
        }

        let peer = Peer {
            connection,
            member,
            address,
            protocol: hello.protocol,
            connected_at: now,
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
        self.directory.identify(dialed.unwrap_or(address), peer.who());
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

    fn dismiss(&mut self, connection: ConnectionId, loss: Loss) -> Result<Option<Greeting>, Loss> {
        match self.handshakes.get_mut(&connection) {
            Some(handshake) if handshake.dialed.is_none() => handshake.is_dismissed = true,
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
