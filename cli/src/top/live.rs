//! The terminal: taking it over, reading keys, and giving it back however `top` ends.

use std::mem::ManuallyDrop;
use std::sync::mpsc::{self, Sender};
use std::time::{Duration, Instant};
use std::{io, thread};

use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use ringport_ipc::board;
use ringport_wire::Error;

use super::FIRST_INTERVAL;
use super::readings::Readings;
use super::screen::Screen;
use crate::failure::{Failure, Outcome};
use crate::interrupt::Interrupt;

/// An event of the terminal, or `None` for a signal.
type Input = Option<io::Result<Event>>;

/// The terminal in raw mode, on its alternate screen. Ratatui's own drop is left out because it
/// panics if the terminal has hung up.
struct Terminal(ManuallyDrop<DefaultTerminal>);

pub(super) fn run(address: &str, readings: Readings, interval: Duration) -> Outcome {
    let (interrupt, (sender, inputs)) = (Interrupt::watch()?, mpsc::channel());
    let on_signal = sender.clone();
    interrupt.on_signal(move || drop(on_signal.send(None)));
    let mut terminal = Terminal(ManuallyDrop::new(ratatui::try_init().map_err(terminal_failure)?));
    thread::Builder::new().spawn(move || read_events(&sender)).map_err(terminal_failure)?;

    let mut screen = Screen::new(address, readings);
    let (mut read_at, mut pause) = (Instant::now(), interval.min(FIRST_INTERVAL));
    loop {
        terminal.0.draw(|frame| screen.draw(frame)).map_err(terminal_failure)?;
        let first = inputs.recv_timeout(pause.saturating_sub(read_at.elapsed()));
        for input in first.into_iter().chain(inputs.try_iter()) {
            match input.transpose().map_err(terminal_failure)? {
                None => return interrupt.check(),
                Some(Event::Key(key)) if is_quit(key) => return Ok(()),
                Some(Event::Key(key)) => screen.handle_key(key.code),
                Some(_) => {}
            }
        }
        if read_at.elapsed() >= pause {
            let status = board::read(address);
            (read_at, pause) = (Instant::now(), interval);
            match status {
                Ok(status) => screen.readings.update(status, read_at),
                Err(_) => screen.readings.is_gone = true,
            }
        }
    }
}

fn read_events(sender: &Sender<Input>) {
    loop {
        let event = event::read();
        let has_failed = event.is_err();
        if sender.send(Some(event)).is_err() || has_failed {
            return;
        }
    }
}

fn is_quit(key: KeyEvent) -> bool {
    match key.code {
        KeyCode::Char('c') => key.modifiers.contains(KeyModifiers::CONTROL),
        code => matches!(code, KeyCode::Char('q' | 'Q') | KeyCode::Esc),
    }
}

fn terminal_failure(cause: io::Error) -> Failure {
    Failure::with_cure(&Error::system("use the terminal", cause), "print a snapshot with --once")
}

impl Drop for Terminal {
    fn drop(&mut self) {
        // In a panic, ratatui's hook has done this before the message was printed.
        if !thread::panicking() {
            let _ = ratatui::try_restore();
        }
        let _ = self.0.show_cursor();
    }
}
