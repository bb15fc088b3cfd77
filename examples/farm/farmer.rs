//! The parent: it keeps each worker busy with one file, and merges what they send back.

use std::error::Error;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::mpsc;
use std::time::Duration;

use ringport::Server;
use ringport::channel::{self, Channel, Event, Selector};

use crate::{Counts, FARMER_VARIABLE, SERVICE};

const TIME_TO_START: Duration = Duration::from_secs(30);

/// No worker outlives the farm, however that ends.
struct WorkerProcess(Child);

/// Counts the words of `files` in processes that `command` starts.
pub(crate) fn farm(
    files: &[PathBuf],
    workers: usize,
    command: &mut Command,
) -> Result<Counts, Box<dyn Error>> {
    let (folder, (sender, new_channels)) = (tempfile::tempdir()?, mpsc::channel());
    let accept_worker =
        channel::service(move |_, channel| sender.send(channel).map_err(ringport::Error::failed));
    let address = folder.path().join("farm").display().to_string();
    let server = Server::builder().service(SERVICE, accept_worker).listen(&address)?;

    command.env(FARMER_VARIABLE, server.address());
    let children = (0..workers.min(files.len())).map(|_| command.spawn().map(WorkerProcess));
    let children = children.collect::<Result<Vec<_>, _>>()?;
    let channels = children.iter().map(|_| new_channels.recv_timeout(TIME_TO_START));
    let channels = channels.collect::<Result<Vec<_>, _>>().map_err(|_| "a worker did not start")?;
    let counts = merge(files, &channels);
    drop(children);
    counts
}

fn merge(files: &[PathBuf], channels: &[Channel]) -> Result<Counts, Box<dyn Error>> {
    let mut selector: Selector<usize> = channels.iter().cloned().enumerate().collect();
    let mut files = files.iter();
    let mut assign = |channel: &Channel| match files.next() {
        Some(file) => channel.send(file.as_os_str().as_bytes()).map(|()| Some(file)),
        None => {
            channel.close();
            Ok(None)
        }
    };
    let mut jobs = channels.iter().map(&mut assign).collect::<Result<Vec<_>, _>>()?;
    let mut total = Counts::new();
    while let Some((worker, event)) = selector.receive()? {
        match (event, jobs[worker]) {
            (Event::Item(item), _) => {
                for (word, count) in item.decode::<Counts>()? {
                    *total.entry(word).or_default() += count;
                }
                jobs[worker] = assign(&channels[worker])?;
            }
            (Event::End(_), None) => {}
            (Event::End(end), Some(file)) => {
                let cause = end.err().map_or("its worker left".into(), |error| error.to_string());
                return Err(format!("cannot count {file:?}: {cause}").into());
            }
        }
    }
    Ok(total)
}

impl Drop for WorkerProcess {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
