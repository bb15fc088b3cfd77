//! The real machine and the real runner, on one thread and a fake clock.

mod audit;
mod code;
mod dice;
mod grace;
mod model;
mod simulation;
mod world;
