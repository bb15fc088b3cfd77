//! A request's stream of records to the server.

use ringport::UploadWriter;

use crate::code::Status;
use crate::interop::{self, Bytes, Exclusive, Nanoseconds, Wait, guard, required};

/// A request's stream of records to the server.
pub struct Upload(Exclusive<UploadWriter>);

impl Upload {
    pub fn new(writer: UploadWriter) -> Self {
        Self(Exclusive::new("upload", writer))
    }
}

/// Writes a record, and waits while the service is a window behind. It fails with the request's
/// error if that has failed, and with `RINGPORT_STREAM_CLOSED` if the service wants no more.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringport_upload_write(
    upload: Option<&Upload>,
    record: Bytes,
    timeout: Nanoseconds,
) -> Status {
    guard(|| {
        // SAFETY: the header asks for readable bytes.
        let record = unsafe { record.get("record") }?;
        required(upload, "upload")?.0.with(|upload| match Wait::new(timeout, "timeout")? {
            Wait::No => upload.try_write(record),
            Wait::For(time) => upload.write_timeout(record, time),
            Wait::Forever => upload.write(record),
        })
    })
}

/// Ends the stream: these were all the records.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_upload_finish(upload: Option<&Upload>) -> Status {
    guard(|| {
        required(upload, "upload")?.0.consume(|upload| {
            upload.finish();
            Ok(())
        })
    })
}

/// Frees an upload. Unless it was finished, the service is told that records are missing.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_upload_free(upload: Option<Box<Upload>>) {
    interop::free(upload);
}
