//! Tests of the engine through its public API.
#![cfg(test)]

mod damaged_replay;
mod features;
mod library;
mod objects;
mod unlogged;
