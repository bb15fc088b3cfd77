//! What an edit costs, by the size of the graph and beside salsa.

use std::ops::Range;
use std::time::Instant;

use anyhow::{Result, ensure};
use ringport::graph::{Cell, Graph, Plan, Transformer};
use rivals::salsa::{Sums, mix};

use crate::in_process::{TimedFn, on_cores, time_in_turns};
use crate::report::{self, Bound, Report, Table};
use crate::runner::{BenchRunner, median};

/// For each node, the earlier ones that it reads. Node 0 is the source.
type Shape = Vec<Vec<usize>>;

pub fn run(runner: &BenchRunner, report: &mut Report) -> Result<()> {
    on_cores(&runner.cpus, || by_size(runner, report))?;
    on_cores(&runner.cpus, || beside_salsa(runner, report))
}

/// Each graph is chains of ten cells. An edit sets the head of one and reads its end.
fn by_size(runner: &BenchRunner, report: &mut Report) -> Result<()> {
    const SIZES: [usize; 3] = [10_000, 100_000, 1_000_000];
    let shape = chain(10);
    let mut built = Vec::new();
    for size in SIZES {
        let (graph, mut plan, start) = (Graph::new(), Plan::new(), Instant::now());
        (0..size / shape.len()).try_for_each(|part| add(&mut plan, part, &shape))?;
        graph.apply(plan)?;
        graph.settle();
        built.push((graph, start.elapsed().as_nanos() as f64 / size as f64));
    }
    let shape = &shape;
    let edits = [0, 1, 2].map(|index| -> TimedFn {
        let (graph, parts, mut number) = (&built[index].0, SIZES[index] / shape.len(), 0);
        Box::new(move || {
            // A stride that visits every chain, in no order that a processor's cache would like.
            number += 1;
            let end = edit(graph, number as usize * 7919 % parts, shape, number)?;
            ensure!(end == expected(shape, number), "the result is wrong");
            Ok(())
        })
    });
    let times = time_in_turns(runner, edits)?;
    let growth = median(times[2].iter().zip(&times[0]).map(|(large, small)| large / small));
    report.target("an edit, 1,000,000 cells ÷ 10,000", growth, Bound::AtMost(2.0));
    let mut rows = Vec::new();
    for ((size, time), (_, first)) in SIZES.into_iter().zip(times.map(median)).zip(&built) {
        rows.push(vec![report::count(size as f64), report::time(time), report::time(*first)]);
        report.figure(format!("edit_{size}"), time);
    }
    let columns = vec!["cells", "set, recompute 9 and get", "first build, a cell"];
    report.tables.push(Table { title: "An edit, by the size of the graph".into(), columns, rows });
    Ok(())
}

fn beside_salsa(runner: &BenchRunner, report: &mut Report) -> Result<()> {
    let mut rows = Vec::new();
    for (key, what, shape) in [
        ("chain", "a chain of 1,000", chain(1000)),
        ("mesh", "100 layers of 100, two inputs each", mesh(100, 100)),
    ] {
        let (graph, mut plan, mut sums) = (Graph::new(), Plan::new(), Sums::new(&shape));
        add(&mut plan, 0, &shape)?;
        graph.apply(plan)?;
        let (mut ours, mut theirs, mut ends) = (0, 0, [(0, 0); 2]);
        let [our_end, their_end] = &mut ends;
        let contestants: [TimedFn; 2] = [
            Box::new(|| {
                ours += 1;
                edit(&graph, 0, &shape, ours).map(|end| *our_end = (ours, end))
            }),
            Box::new(|| {
                theirs += 1;
                *their_end = (theirs, sums.edit(theirs));
                Ok(())
            }),
        ];
        let times = time_in_turns(runner, contestants)?;
        let nodes = shape.len() as u64 - 1;
        ensure!(
            ends.iter().all(|&(source, end)| end == expected(&shape, source)),
            "a result is wrong"
        );
        ensure!(graph.stats().ran >= nodes * ours as u64, "some nodes were not recomputed");
        let ratio = median(times[0].iter().zip(&times[1]).map(|(ours, theirs)| ours / theirs));
        let [ours, theirs] = times.map(|times| median(times) / nodes as f64);
        rows.push(vec![what.into(), report::time(ours), report::time(theirs)]);
        report.figure(format!("{key}_ringport"), ours);
        report.figure(format!("{key}_salsa"), theirs);
        report.target(
            format!("a recomputed node in the {key}, ringport ÷ salsa"),
            ratio,
            Bound::AtMost(10.0),
        );
    }
    let columns = vec!["graph", "ringport", "salsa"];
    report.tables.push(Table { title: "A recomputed node".into(), columns, rows });
    Ok(())
}

fn chain(len: usize) -> Shape {
    (0..len).map(|node| node.checked_sub(1).into_iter().collect()).collect()
}

/// Each node reads two of the layer before, and the last reads all of the last layer.
fn mesh(layers: usize, width: usize) -> Shape {
    let layer = |index: usize| -> Range<usize> { 1 + index * width..1 + (index + 1) * width };
    let inputs = |index: usize, place: usize| match index.checked_sub(1) {
        Some(before) => [place, (place + 1) % width].map(|it| layer(before).start + it).to_vec(),
        None => vec![0],
    };
    let nodes = (0..layers).flat_map(|index| (0..width).map(move |place| inputs(index, place)));
    [Vec::new()].into_iter().chain(nodes).chain([layer(layers - 1).collect()]).collect()
}

fn expected(shape: &Shape, source: i64) -> i64 {
    let mut values = vec![source];
    for (own, inputs) in (1..).zip(&shape[1..]) {
        values.push(inputs.iter().fold(own, |sum, &input| mix(sum, values[input])));
    }
    values[values.len() - 1]
}

fn add(plan: &mut Plan, part: usize, shape: &Shape) -> Result<()> {
    plan.add(&name(part, 0), Cell::with(0))?;
    for (own, inputs) in shape.iter().enumerate().skip(1) {
        let sum = Transformer::function(move |pins| {
            let add = |sum: i64, pin: &String| Ok(mix(sum, pins.get(pin)?));
            pins.names().iter().try_fold(own as i64, add).map(Into::into)
        });
        let connect =
            |sum: Transformer, (pin, &input)| sum.input(&format!("x{pin:02}"), name(part, input));
        plan.add(&name(part, own), inputs.iter().enumerate().fold(sum, connect))?;
    }
    Ok(())
}

fn edit(graph: &Graph, part: usize, shape: &Shape, source: i64) -> Result<i64> {
    graph.set(&name(part, 0), source)?;
    Ok(graph.get(&name(part, shape.len() - 1))?.decode()?)
}

fn name(part: usize, node: usize) -> String {
    format!("c{part}-{node}")
}
