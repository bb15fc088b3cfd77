//! Running contestants in turn, in short rounds, so that all of them meet the same machine.

use std::time::Duration;

use anyhow::{Result, ensure};
use hdrhistogram::Histogram;
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;
use rivals::child::{self, ClientRound, Round};
use rivals::job::{Contestant, Entry, Job};

use crate::busy_threads::BusyProcess;
use crate::process::Process;
use crate::scratch::Scratch;

/// Nanoseconds by which a round's start is put off for each client after the first, so that all of
/// them have their orders by then.
const START_DELAY: u64 = 100_000;

/// Which cores the processes get.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    /// The client on one core, and the server on another.
    Apart,
    /// Both on the same core.
    OneCore,
    /// Both free to move between two cores.
    Unpinned,
    /// Like `Unpinned`, beside this many busy threads on those cores.
    Busy(usize),
    /// This many clients and the server, all free to move between two cores.
    Crowd(usize),
}

/// Starts and measures contestants, with the settings that all the cases of a run share.
pub struct BenchRunner {
    pub scratch: Scratch,
    pub cpus: [usize; 2],
    /// The contestants to run, or none for all.
    only: Vec<Contestant>,
    /// What every length of time is multiplied by.
    pub scale: f64,
}

/// The processes of one entry.
pub struct EntryProcesses {
    pub clients: Vec<Process>,
    pub server: Process,
}

/// An entry's figures for one round. Times are in nanoseconds.
#[derive(Clone, Copy, Debug)]
pub struct RoundResult {
    pub p50: f64,
    pub p99: f64,
    /// Steps a second.
    pub rate: f64,
    /// CPU time for a step, of all processes together.
    pub cpu: f64,
}

/// An entry's figures for all rounds.
pub struct EntryResult {
    pub entry: Entry,
    pub by_round: Vec<RoundResult>,
    pub latencies: Histogram<u64>,
    steps_by_caller: Vec<u64>,
}

impl BenchRunner {
    pub fn new(only: Vec<Contestant>, scale: f64) -> Result<Self> {
        let allowed = sched_getaffinity(Pid::from_raw(0))?;
        let cpus: Vec<_> =
            (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect();
        ensure!(cpus.len() >= 2, "the comparison needs two cores, and may use only one");
        Ok(Self { scratch: Scratch::new()?, cpus: [cpus[0], cpus[1]], only, scale })
    }

    pub fn includes(&self, contestant: Contestant) -> bool {
        let is_built = contestant != Contestant::Aeron || cfg!(feature = "aeron");
        is_built && (self.only.is_empty() || self.only.contains(&contestant))
    }

    /// Starts an entry's processes, and waits until they are ready.
    pub fn start_processes(&self, entry: Entry, placement: Placement) -> Result<EntryProcesses> {
        let [first, second] = self.cpus;
        let (clients, client_cpus, cpus) = match placement {
            Placement::Apart => (1, vec![first], vec![second]),
            Placement::OneCore => (1, vec![second], vec![second]),
            Placement::Unpinned | Placement::Busy(_) => (1, self.cpus.into(), self.cpus.into()),
            Placement::Crowd(clients) => (clients, self.cpus.into(), self.cpus.into()),
        };
        let (folder, parent) = (self.scratch.folder()?, std::process::id());
        let job = Job { entry, folder, address: None, cpus, parent };
        let mut server = Process::spawn(&job)?;
        let job = Job { address: Some(server.receive()?), cpus: client_cpus, ..job };
        let start_client = |_| {
            let mut client = Process::spawn(&job)?;
            client.receive().map(|()| client)
        };
        Ok(EntryProcesses {
            clients: (0..clients).map(start_client).collect::<Result<_>>()?,
            server,
        })
    }

    /// Gives each entry `rounds` turns of `length`, after one that does not count. Servers are
    /// frozen between their turns, and clients wait for an order.
    pub fn measure(
        &self,
        entries: &[Entry],
        placement: Placement,
        rounds: usize,
        length: Duration,
    ) -> Result<Vec<EntryResult>> {
        let mut running = Vec::new();
        for &entry in entries.iter().filter(|entry| self.includes(entry.contestant)) {
            let processes = self.start_processes(entry, placement)?;
            processes.server.freeze()?;
            running.push((EntryResult::new(entry, processes.clients.len()), processes));
        }
        let _busy_threads = match placement {
            Placement::Busy(threads) if !running.is_empty() => {
                let busy_threads =
                    BusyProcess { threads, cpus: self.cpus, parent: std::process::id() };
                Some(Process::spawn_busy_threads(&busy_threads)?)
            }
            _ => None,
        };
        let length = length.mul_f64(self.scale).as_nanos() as u64;
        for round in 0..=rounds {
            for (result, processes) in &mut running {
                let (client_rounds, server_cpu) = processes.take_turn(length)?;
                if round > 0 {
                    result.add(&client_rounds, server_cpu);
                }
            }
        }
        Ok(running.into_iter().map(|(result, _)| result).collect())
    }
}

impl EntryProcesses {
    /// Runs one round. Returns what each client did, and the server's CPU time.
    fn take_turn(&mut self, length: u64) -> Result<(Vec<ClientRound>, u64)> {
        let cpu_before = self.server.cpu()?;
        self.server.thaw()?;
        let start = child::now() + START_DELAY * (self.clients.len() as u64 - 1);
        let round = Round { start, record_from: start + length / 10, end: start + length };
        self.clients.iter_mut().try_for_each(|client| client.send(&round))?;
        let client_rounds = self.clients.iter_mut().map(Process::receive).collect::<Result<_>>()?;
        self.server.freeze()?;
        Ok((client_rounds, self.server.cpu()? - cpu_before))
    }
}

impl EntryResult {
    fn new(entry: Entry, clients: usize) -> Self {
        let (by_round, latencies) = (Vec::new(), child::histogram());
        Self { entry, by_round, latencies, steps_by_caller: vec![0; clients * entry.load.callers] }
    }

    fn add(&mut self, client_rounds: &[ClientRound], server_cpu: u64) {
        let steps = client_rounds.iter().flat_map(|client_round| &client_round.steps);
        for (total, steps) in self.steps_by_caller.iter_mut().zip(steps) {
            *total += steps;
        }
        let mut latencies = child::histogram();
        for &(latency, count) in
            client_rounds.iter().flat_map(|client_round| &client_round.latencies)
        {
            latencies.saturating_record_n(latency, count);
        }
        let sum =
            |figure: fn(&ClientRound) -> u64| client_rounds.iter().map(figure).sum::<u64>() as f64;
        let seconds = sum(|client_round| client_round.elapsed) / 1e9 / client_rounds.len() as f64;
        let quantile = |at| (!latencies.is_empty()).then(|| latencies.value_at_quantile(at) as f64);
        self.by_round.push(RoundResult {
            p50: quantile(0.5).unwrap_or(f64::NAN),
            p99: quantile(0.99).unwrap_or(f64::NAN),
            rate: sum(|client_round| client_round.steps.iter().sum()) / seconds,
            cpu: (sum(|client_round| client_round.cpu) + server_cpu as f64)
                / sum(|client_round| client_round.all_steps),
        });
        self.latencies += latencies;
    }

    /// A figure's median over the rounds.
    pub fn median(&self, figure: fn(&RoundResult) -> f64) -> f64 {
        median(self.by_round.iter().map(figure))
    }

    /// The median over the rounds of a figure divided by `other`'s in the same round.
    pub fn ratio(&self, other: &Self, figure: fn(&RoundResult) -> f64) -> f64 {
        median(
            self.by_round
                .iter()
                .zip(&other.by_round)
                .map(|(own, other)| figure(own) / figure(other)),
        )
    }

    /// The steps of the caller that took fewest, as a part of an even share.
    pub fn slowest_share(&self) -> f64 {
        let steps = &self.steps_by_caller;
        let least = steps.iter().copied().min().unwrap_or(0);
        (least * steps.len() as u64) as f64 / steps.iter().sum::<u64>() as f64
    }
}

/// The median of those values that are numbers. A round in which no step ended has none.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().filter(|value| value.is_finite()).collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}
