//! Drawing the live view. As the screen shrinks, the graphs go first and the table last.

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::Constraint::{Fill, Length, Min};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{self, Block, BorderType, RenderDirection, Sparkline, Table};
use ringport_common::text::printable;
use ringport_wire::admin::Traffic;

use super::columns::{self, CALL_RATE, COLUMNS, LABEL, STATE};
use super::readings::{Readings, Row};
use crate::output::table::Align;
use crate::output::units::{short_amount, size};

pub(super) struct Screen {
    pub(super) readings: Readings,
    address: String,
    sorted_by: usize,
    is_reversed: bool,
    /// The first row that shows. Drawing brings it back into range.
    first: usize,
    /// How many rows there was room for at the last drawing.
    page: usize,
    /// The indices in [`COLUMNS`] of the columns that there was room for at the last drawing.
    shown: Vec<usize>,
}

impl Screen {
    pub(super) fn new(address: &str, readings: Readings) -> Self {
        let (address, shown) = (printable(address).to_string(), Vec::new());
        Self {
            readings,
            address,
            sorted_by: CALL_RATE,
            is_reversed: false,
            first: 0,
            page: 0,
            shown,
        }
    }

    pub(super) fn handle_key(&mut self, key: KeyCode) {
        match key {
            KeyCode::Up | KeyCode::Char('k') => self.first = self.first.saturating_sub(1),
            KeyCode::Down | KeyCode::Char('j') => self.first += 1,
            KeyCode::PageUp => self.first = self.first.saturating_sub(self.page),
            KeyCode::PageDown | KeyCode::Char(' ') => self.first += self.page,
            KeyCode::Home | KeyCode::Char('g') => self.first = 0,
            KeyCode::End | KeyCode::Char('G') => self.first = self.readings.rows.len(),
            KeyCode::Left | KeyCode::Char('h') => self.move_sort(-1),
            KeyCode::Right | KeyCode::Char('l') => self.move_sort(1),
            KeyCode::Char('r') => (self.is_reversed, self.first) = (!self.is_reversed, 0),
            _ => {}
        }
    }

    fn move_sort(&mut self, step: isize) {
        let position = self.shown.partition_point(|&index| index < self.sorted_by);
        let position = (position as isize + step).rem_euclid(self.shown.len().max(1) as isize);
        if let Some(&index) = self.shown.get(position as usize) {
            (self.sorted_by, self.is_reversed, self.first) = (index, false, 0);
        }
    }

    pub(super) fn draw(&mut self, frame: &mut Frame<'_>) {
        let Rect { width, height, .. } = frame.area();
        let from = |least, lines| Length(if height >= least { lines } else { 0 });
        let graphs = if width >= 60 { from(22, 6) } else { Length(0) };
        let parts = [Length(1), from(11, 4), graphs, Fill(1), from(6, 1)];
        let [title, totals, graphs, table, keys] = Layout::vertical(parts).areas(frame.area());
        frame.render_widget(self.title(), title);
        self.draw_totals(frame, totals);
        self.draw_graphs(frame, graphs);
        self.draw_table(frame, table);
        self.draw_keys(frame, keys);
        if self.readings.is_gone {
            let stale = totals.union(table);
            frame.buffer_mut().set_style(stale, Style::new().fg(Color::Reset).not_bold().dim());
        }
    }

    fn title(&self) -> Line<'_> {
        let name = " ringport top ".bold().cyan().reversed();
        let address = format!(" {} ", self.address).bold();
        Line::from(match self.readings.is_gone {
            true => vec![
                " the server is gone ".bold().red().reversed(),
                address,
                " waiting for it".red(),
            ],
            false => vec![name, address, format!(" {}", columns::process(&self.readings)).dim()],
        })
    }

    fn draw_totals(&self, frame: &mut Frame<'_>, area: Rect) {
        let line = |(name, figures): (&str, [(String, &'static str); 4])| {
            let figure = |(value, unit): (String, &'static str)| {
                Line::from(vec![value.bold(), " ".into(), unit.dim()])
            };
            let name = Line::from(format!(" {name}").cyan());
            widgets::Row::new([name].into_iter().chain(figures.map(figure)))
        };
        let widths = [9, 16, 16, 18, 14].map(Length);
        let fitting = match area.width {
            77.. => 5,
            62.. => 4,
            43.. => 3,
            _ => 2,
        };
        let table = Table::new(columns::totals(&self.readings).map(line), &widths[..fitting]);
        frame.render_widget(table, area);
    }

    fn draw_graphs(&self, frame: &mut Frame<'_>, area: Rect) {
        let mut draw =
            |area: Rect, name, colour, pick: fn(&Traffic) -> u64, text: fn(u64) -> String| {
                let rates = self.readings.rates.iter().take(area.width.saturating_sub(2).into());
                let rates: Vec<_> = rates.map(pick).collect();
                let peak = format!(" peak {} ", text(rates.iter().copied().max().unwrap_or(0)));
                let block = Block::bordered()
                    .border_type(BorderType::Rounded)
                    .border_style(Color::DarkGray)
                    .title(Span::styled(name, colour))
                    .title(Line::from(peak).fg(Color::Reset).right_aligned());
                let graph =
                    Sparkline::default().data(rates).direction(RenderDirection::RightToLeft);
                frame.render_widget(graph.style(colour).block(block), area);
            };
        let [left, right] = Layout::horizontal([Fill(1); 2]).areas(area);
        draw(left, " calls/s ", Color::Green, |rate| rate.requests, short_amount);
        draw(right, " bytes/s ", Color::Blue, |r| r.bytes_in.saturating_add(r.bytes_out), size);
    }

    fn draw_table(&mut self, frame: &mut Frame<'_>, area: Rect) {
        let (order, is_reversed) = (COLUMNS[self.sorted_by].order, self.is_reversed);
        self.readings.rows.sort_unstable_by(|a, b| {
            let order = order(a, b).then(a.session.id.cmp(&b.session.id));
            if is_reversed { order.reverse() } else { order }
        });
        self.shown = columns_within(area.width, &self.readings);
        self.page = area.height.saturating_sub(1).into();
        self.first = self.first.min(self.readings.rows.len().saturating_sub(self.page));

        let heading = |&index: &usize| {
            let (name, mark) = (COLUMNS[index].heading, if is_reversed { '▴' } else { '▾' });
            match index == self.sorted_by {
                true => aligned(index, format!("{name}{mark}").cyan()),
                false => aligned(index, name.into()),
            }
        };
        let header = widgets::Row::new(self.shown.iter().map(heading)).bold().reversed();
        let rows = self.readings.rows.iter().skip(self.first).take(self.page);
        let rows = rows.map(|row| widgets::Row::new(self.shown.iter().map(|&i| cell(i, row))));
        let widths = self.shown.iter().map(|&index| match index {
            LABEL => Min(COLUMNS[index].width),
            _ => Length(columns::width(index, &self.readings)),
        });
        frame.render_widget(Table::new(rows, widths).header(header), area);
        if self.readings.rows.is_empty() {
            let [_, middle] = Layout::vertical([Length(2), Fill(1)]).areas(area);
            frame.render_widget(Line::from("no sessions").dim().centered(), middle);
        }
    }

    fn draw_keys(&self, frame: &mut Frame<'_>, area: Rect) {
        let count = self.readings.rows.len();
        let position = match count > self.page {
            true => format!(" {}-{} of {count} ", self.first + 1, self.first + self.page),
            false => String::new(),
        };
        let [left, right] =
            Layout::horizontal([Fill(1), Length(position.len() as u16)]).areas(area);
        let keys = [(" q", " quit "), (" ←→", " sort "), (" r", " reverse "), (" ↑↓", " scroll")];
        let keys = keys.into_iter().flat_map(|(key, effect)| [key.cyan().bold(), effect.dim()]);
        frame.render_widget(Line::from_iter(keys), left);
        frame.render_widget(Line::from(position), right);
    }
}

/// The most wanted columns that fit in `width`, and never none.
fn columns_within(width: u16, readings: &Readings) -> Vec<usize> {
    let up_to = |rank| {
        (0..columns::shown(readings).len()).filter(move |&index| COLUMNS[index].rank <= rank)
    };
    let fits =
        |&rank: &u8| up_to(rank).map(|i| columns::width(i, readings) + 1).sum::<u16>() - 1 <= width;
    up_to((0..COLUMNS.len() as u8).rev().find(fits).unwrap_or(0)).collect()
}

fn cell(index: usize, row: &Row) -> Line<'static> {
    let text = printable(&(COLUMNS[index].text)(row)).to_string();
    let span = match (index, &*text) {
        (STATE, "idle") | (CALL_RATE.., "0" | "0 B") => text.dim(),
        (STATE, state) if state.starts_with('p') => text.green(),
        (STATE, _) => text.yellow(),
        _ => text.into(),
    };
    aligned(index, span)
}

fn aligned(index: usize, span: Span<'static>) -> Line<'static> {
    match COLUMNS[index].align {
        Align::Left => Line::from(span),
        Align::Right => Line::from(span).right_aligned(),
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use ratatui::Terminal;
    use ratatui::backend::TestBackend;

    use super::*;
    use crate::top::readings::tests::status;

    /// Session N makes N calls a second.
    fn screen(sessions: u64) -> Screen {
        let (start, sessions) = (Instant::now(), Vec::from_iter((1..=sessions).map(|id| (id, id))));
        let mut readings = Readings::new(status(1, &[]), start);
        readings.update(status(2, &sessions), start + Duration::from_secs(1));
        Screen::new("db", readings)
    }

    fn lines(screen: &mut Screen, width: u16, height: u16) -> Vec<String> {
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        let frame = terminal.draw(|frame| screen.draw(frame)).unwrap();
        let line = |y| (0..width).map(|x| frame.buffer[(x, y)].symbol()).collect();
        (0..height).map(line).collect()
    }

    #[test]
    fn keys_sort_and_scroll_thousands_of_sessions() {
        let mut screen = screen(5000);
        let mut top_id_after = |key| {
            screen.handle_key(key);
            let lines = lines(&mut screen, 120, 7);
            lines[2].split_whitespace().next().unwrap().parse::<u64>().unwrap()
        };
        use KeyCode::*;
        let keys = [Up, Down, PageDown, End, Down, Up, Home, Char('r'), Right];
        assert_eq!(keys.map(&mut top_id_after), [5000, 4999, 4995, 4, 4, 5, 5000, 1, 1]);
        assert_eq!([Left, PageUp].map(top_id_after), [5000, 5000]);
    }

    #[test]
    fn every_size_draws_and_a_label_stays_text() {
        for mut screen in [screen(0), screen(30)] {
            for width in [0, 1, 2, 7, 20, 59, 60, 80, 300] {
                for height in 0..25 {
                    let text = lines(&mut screen, width, height).concat();
                    assert!(!text.contains(char::is_control));
                    assert_eq!(text.contains("ID"), width >= 2 && height >= 2, "{width}x{height}");
                }
            }
        }
        assert!(lines(&mut screen(1), 80, 24).concat().contains(r"\u{1b}1"));
    }
}
