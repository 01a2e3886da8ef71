//! Tests of the engine through its public API.
#![cfg(test)]

mod damaged_replay;
mod features;
mod objects;
mod unlogged;
