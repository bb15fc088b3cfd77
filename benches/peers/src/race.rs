//! Running contestants in turn, in short rounds, so that all of them meet the same machine.

use std::time::Duration;

use anyhow::{Result, ensure};
use hdrhistogram::Histogram;
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;
use rivals::child::{self, Round, Tally};
use rivals::job::{Contestant, Entry, Job};

use crate::burner::Burner;
use crate::process::Process;
use crate::scratch::Scratch;

/// Nanoseconds that a round starts later for each client, so that all have their orders by then.
const LEAD: u64 = 100_000;

/// Which cores the processes get.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    /// The client on one core, and the server on another.
    Apart,
    /// Both on the same core.
    OneCore,
    /// Both free to move between two cores.
    Unpinned,
    /// The same, beside a [`Burner`] with this many threads on those cores.
    Busy(usize),
    /// This many clients and the server, all free to move between two cores.
    Crowd(usize),
}

/// What all the cases of a run share.
pub struct Track {
    pub scratch: Scratch,
    pub cpus: [usize; 2],
    /// The contestants to run, or none for all.
    only: Vec<Contestant>,
    /// What every length of time is multiplied by.
    pub scale: f64,
}

/// The processes of one entry.
pub struct Team {
    pub clients: Vec<Process>,
    pub server: Process,
}

/// An entry's figures for one round. Times are in nanoseconds.
#[derive(Clone, Copy, Debug)]
pub struct Lap {
    pub p50: f64,
    pub p99: f64,
    /// Steps a second.
    pub rate: f64,
    /// CPU time for a step, of all processes together.
    pub cpu: f64,
}

/// An entry's figures for all rounds.
pub struct Score {
    pub entry: Entry,
    pub laps: Vec<Lap>,
    pub latencies: Histogram<u64>,
    steps_by_caller: Vec<u64>,
}

impl Track {
    pub fn new(only: Vec<Contestant>, scale: f64) -> Result<Self> {
        let allowed = sched_getaffinity(Pid::from_raw(0))?;
        let cpus: Vec<_> =
            (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect();
        ensure!(cpus.len() >= 2, "the comparison needs two cores, and may use only one");
        Ok(Self { scratch: Scratch::new()?, cpus: [cpus[0], cpus[1]], only, scale })
    }

    pub fn admits(&self, contestant: Contestant) -> bool {
        let is_built = contestant != Contestant::Aeron || cfg!(feature = "aeron");
        is_built && (self.only.is_empty() || self.only.contains(&contestant))
    }

    /// Starts an entry's processes, and waits until they are ready.
    pub fn team(&self, entry: Entry, placement: Placement) -> Result<Team> {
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
        let job = Job { address: Some(server.hear()?), cpus: client_cpus, ..job };
        let start_client = |_| {
            let mut client = Process::spawn(&job)?;
            client.hear().map(|()| client)
        };
        Ok(Team { clients: (0..clients).map(start_client).collect::<Result<_>>()?, server })
    }

    /// Gives each entry `rounds` turns of `length`, after one that does not count. Servers are
    /// frozen between their turns, and clients wait for an order.
    pub fn race(
        &self,
        entries: &[Entry],
        placement: Placement,
        rounds: usize,
        length: Duration,
    ) -> Result<Vec<Score>> {
        let mut field = Vec::new();
        for &entry in entries.iter().filter(|entry| self.admits(entry.contestant)) {
            let team = self.team(entry, placement)?;
            team.server.freeze()?;
            field.push((Score::new(entry, team.clients.len()), team));
        }
        let _burner = match placement {
            Placement::Busy(threads) if !field.is_empty() => {
                let burner = Burner { threads, cpus: self.cpus, parent: std::process::id() };
                Some(Process::spawn_burner(&burner)?)
            }
            _ => None,
        };
        let length = length.mul_f64(self.scale).as_nanos() as u64;
        for round in 0..=rounds {
            for (score, team) in &mut field {
                let (tallies, server_cpu) = team.take_turn(length)?;
                if round > 0 {
                    score.add(&tallies, server_cpu);
                }
            }
        }
        Ok(field.into_iter().map(|(score, _)| score).collect())
    }
}

impl Team {
    /// Returns the clients' tallies and the server's CPU time.
    fn take_turn(&mut self, length: u64) -> Result<(Vec<Tally>, u64)> {
        let cpu_before = self.server.cpu()?;
        self.server.thaw()?;
        let start = child::now() + LEAD * (self.clients.len() as u64 - 1);
        let round = Round { start, record_from: start + length / 10, end: start + length };
        self.clients.iter_mut().try_for_each(|client| client.tell(&round))?;
        let tallies = self.clients.iter_mut().map(Process::hear).collect::<Result<_>>()?;
        self.server.freeze()?;
        Ok((tallies, self.server.cpu()? - cpu_before))
    }
}

impl Score {
    fn new(entry: Entry, clients: usize) -> Self {
        let (laps, latencies) = (Vec::new(), child::histogram());
        Self { entry, laps, latencies, steps_by_caller: vec![0; clients * entry.load.callers] }
    }

    fn add(&mut self, tallies: &[Tally], server_cpu: u64) {
        let steps = tallies.iter().flat_map(|tally| &tally.steps);
        for (total, steps) in self.steps_by_caller.iter_mut().zip(steps) {
            *total += steps;
        }
        let mut latencies = child::histogram();
        for &(latency, count) in tallies.iter().flat_map(|tally| &tally.latencies) {
            latencies.saturating_record_n(latency, count);
        }
        let sum = |figure: fn(&Tally) -> u64| tallies.iter().map(figure).sum::<u64>() as f64;
        let seconds = sum(|tally| tally.elapsed) / 1e9 / tallies.len() as f64;
        let quantile = |at| (!latencies.is_empty()).then(|| latencies.value_at_quantile(at) as f64);
        self.laps.push(Lap {
            p50: quantile(0.5).unwrap_or(f64::NAN),
            p99: quantile(0.99).unwrap_or(f64::NAN),
            rate: sum(|tally| tally.steps.iter().sum()) / seconds,
            cpu: (sum(|tally| tally.cpu) + server_cpu as f64) / sum(|tally| tally.all_steps),
        });
        self.latencies += latencies;
    }

    /// A figure's median over the rounds.
    pub fn typical(&self, figure: fn(&Lap) -> f64) -> f64 {
        median(self.laps.iter().map(figure))
    }

    /// The median over the rounds of a figure divided by `other`'s in the same round.
    pub fn ratio(&self, other: &Self, figure: fn(&Lap) -> f64) -> f64 {
        median(self.laps.iter().zip(&other.laps).map(|(own, other)| figure(own) / figure(other)))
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
