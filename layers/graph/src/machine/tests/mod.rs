//! The real machine and the real runner, on one thread and a fake clock.

mod audit;
mod code;
mod grace;
mod model;
mod random;
mod simulation;
mod tree;
mod world;
