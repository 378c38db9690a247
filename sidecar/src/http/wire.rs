//! The socket as hyper sees it. It pays for hyper's buffers, whose sizes show in the reads and writes.

use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use super::connection::{BUFFER, Stream};
use super::general::{Activity, FIRST_BUFFER};
use super::watched::Watched;
use crate::budget::Share;

pub struct Wire<'a, S> {
    pub stream: &'a mut Watched<S>,
    /// What has been read, and not by hyper.
    pub unread: Bytes,
    /// For what the buffers have grown by.
    pub share: Share,
    pub activity: &'a Activity,
}

/// hyper's hold on a wire that its connection looks at too. Both run in one task.
pub struct Lent<'a, 'b, S>(pub &'a Mutex<Wire<'b, S>>);

impl<S: Stream> Wire<'_, S> {
    /// Whether the client has closed its side. hyper does not look while it has a request in hand.
    pub fn has_ended(&mut self, context: &mut Context) -> io::Result<bool> {
        let mut byte = [0];
        let mut next = ReadBuf::new(&mut byte);
        if !self.unread.is_empty() || Pin::new(&mut *self.stream).poll_read(context, &mut next)?.is_pending()
        {
            return Ok(false);
        }
        self.unread = Bytes::copy_from_slice(next.filled());
        context.waker().wake_by_ref();
        Ok(self.unread.is_empty())
    }

    fn saw_buffer(&mut self, len: usize) {
        self.share.hold(self.share.bytes().max(len.saturating_sub(FIRST_BUFFER)));
    }

    fn read(&mut self, context: &mut Context, to: &mut ReadBuf) -> Poll<io::Result<()>> {
        self.saw_buffer(to.remaining());
        if self.unread.is_empty() {
            // hyper doubles its buffer whenever a read fills it, so reads stop short of that until it is paid for.
            let (paid, before) = (self.share.bytes() + FIRST_BUFFER, to.filled().len());
            let most = if paid < BUFFER { paid - 1 } else { BUFFER };
            ready!(pin!((&mut *self.stream).take(most as u64)).poll_read(context, to))?;
            if paid < BUFFER && to.filled().len() - before == most {
                self.share.try_take(2 * paid - FIRST_BUFFER);
            }
        } else {
            let len = self.unread.len().min(to.remaining());
            to.put_slice(&self.unread[..len]);
            self.unread.advance(len);
            if self.unread.is_empty() {
                self.unread = Bytes::new();
            }
        }
        self.activity.stirred.store(true, Relaxed);
        Poll::Ready(Ok(()))
    }

    fn write(&mut self, context: &mut Context, parts: &[IoSlice]) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut *self.stream).poll_write_vectored(context, parts);
        self.activity.stirred.store(true, Relaxed);
        self.activity.blocked.store(self.stream.is_blocked(), Relaxed);
        if self.stream.is_blocked() {
            let copied: usize = parts.iter().map(|part| part.len()).filter(|len| *len < FIRST_BUFFER).sum();
            self.saw_buffer(copied.min(BUFFER));
        }
        written
    }
}

impl<S: Stream> AsyncRead for Lent<'_, '_, S> {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context, to: &mut ReadBuf) -> Poll<io::Result<()>> {
        self.0.lock().read(context, to)
    }
}

impl<S: Stream> AsyncWrite for Lent<'_, '_, S> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context,
        parts: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        self.0.lock().write(context, parts)
    }

    /// Otherwise hyper would copy each body into its own buffer, and keep that at the largest size.
    fn is_write_vectored(&self) -> bool {
        true
    }

    /// A socket has nothing to flush.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.lock().stream).poll_shutdown(context)
    }
}
