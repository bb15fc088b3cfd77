//! A service's answer.

use std::mem::MaybeUninit;

use crate::blob::Blob;
use crate::code::Status;
use crate::interop::{self, Bytes, guard, item, output, required};

/// A service's answer: a body, and any blobs.
pub struct Reply(pub ringport::Reply);

/// The body of a reply. It has no NUL at its end.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_reply_body(
    reply: Option<&Reply>,
    body: Option<&mut MaybeUninit<Bytes>>,
) -> Status {
    guard(|| {
        let body = output(body, "body")?;
        *body = Bytes::lend(&required(reply, "reply")?.0);
        Ok(())
    })
}

/// A new handle on one of the blobs that the service attached. The bytes are not copied.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_reply_blob(
    reply: Option<&Reply>,
    index: usize,
    blob: Option<&mut MaybeUninit<Option<Box<Blob>>>>,
) -> Status {
    guard(|| {
        let blob = output(blob, "blob")?;
        let attached = item(required(reply, "reply")?.0.blobs(), index, "blob")?;
        *blob = Some(Box::new(Blob(attached.clone())));
        Ok(())
    })
}

/// Frees a reply.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_reply_free(reply: Option<Box<Reply>>) {
    interop::free(reply);
}
