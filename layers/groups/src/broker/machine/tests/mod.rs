//! The broker's machine and several clients' states, on one thread and a fake clock.

mod audit;
mod golden;
mod simulation;
mod world;
