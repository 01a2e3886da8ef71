//! Fails each read, write and flush of a run in turn.

use libc::{EIO, EROFS};
use stratafs_engine::IndexKind;
use stratafs_fs::VersionKind;
use stratafs_tests::device::{Call, Fault};
use stratafs_tests::model::{Model, Op};
use stratafs_tests::sim::{
    Checked, Failure, Scale, Script, Step, Workload, World, catching, crash, expect_none, fsck, observe,
    observe_with_orphans,
};

on_both_indexes!(
    no_failed_call_becomes_a_false_success,
    a_failure_during_recovery_loses_nothing,
    a_full_host_is_named_as_the_cause,
);

fn script(index: IndexKind, seed: u64) -> Script {
    let mut script = Script::new(index, seed, Scale::SMALL, 60);
    script.workload = Workload::even(Scale::SMALL);
    (script.setup.buffer_bytes, script.setup.cache_bytes) = (Some(4 << 10), 0);
    script
}

/// The operations of a run without faults, each with the state that it leads to. Reopening makes later ones read.
fn rehearse(script: &Script) -> Vec<(Op, Model)> {
    let mut world = World::new(script.setup.clone()).unwrap();
    let rehearse = |(number, &seed)| {
        let op = match world.draw(&script.workload, seed) {
            _ if number % 12 == 11 => Op::Reopen,
            // These go on after an error, which one logs and the other lists.
            Op::Retain | Op::Scrub => Op::Sync,
            op => op,
        };
        world.step(&op).unwrap();
        (op, world.model.clone())
    };
    script.op_seeds.iter().enumerate().map(rehearse).collect()
}

fn no_failed_call_becomes_a_false_success(index: IndexKind) {
    for (seed, call) in (0..).zip([Call::Read, Call::Write, Call::Flush, Call::Discard, Call::Read]) {
        let script = script(index, seed);
        let plan = rehearse(&script);
        let reaches = |&after: &u64| {
            let fault = Fault { call, after, lasting: seed == 4, errno: EIO };
            catching(|| run_into(fault, &script, &plan)).map_err(|it| it.during(format!("{fault:?}"))).unwrap()
        };
        let count = (0..).take_while(reaches).count();
        assert!(count > 20 || call == Call::Discard, "only {count} calls of {call:?}");
    }
}

/// Returns whether the run was long enough to meet the fault.
fn run_into(fault: Fault, script: &Script, plan: &[(Op, Model)]) -> Checked<bool> {
    let mut world = World::new(script.setup.clone())?;
    world.device.set_fault(Some(fault));
    for (op, after) in plan {
        let began = world.device.position();
        let outcome = world.step(op);
        if world.device.failures() == 0 {
            outcome?;
            continue;
        }
        world.device.set_fault(None);
        if let Err(failure) = &outcome {
            if !matches!(failure.errno, Some(EIO | EROFS)) {
                return outcome.map(|()| true);
            }
            world.steps.push(Step { state: after.without_orphans(), began, durable_at: None, op: op.clone() });
        }
        if !matches!((op, &outcome), (Op::Reopen, Err(_))) {
            outcome.or_else(|_| settle(&mut world, op, after)).map_err(|it| it.during(format!("after {op:?}")))?;
            carry_on(&mut world, script, fault.call).map_err(|it| it.during(format!("after {op:?}")))?;
        }
        return crash::check_since(script, &world, world.device.position(), 1).map(|()| true);
    }
    Ok(false)
}

/// An operation that failed has happened, or has not, or has stopped half way if it may.
fn settle(world: &mut World, op: &Op, after: &Model) -> Checked {
    if observe_with_orphans(&world.filesystem, after)? == *after {
        (world.model, world.lineage) = (after.clone(), Default::default());
        return Ok(());
    }
    op.divisible().map_or(Ok(()), |file| world.adopt_part(op, file))?;
    world.compare()
}

/// After a failed write or flush nothing more may change. After any other failure all must work, or the same holds.
fn carry_on(world: &mut World, script: &Script, failed: Call) -> Checked {
    if world.filesystem.engine().stats().errors.failure.is_none() {
        expect_none(matches!(failed, Call::Write | Call::Flush).then(|| "no cause was recorded".into()))?;
        for &seed in &script.op_seeds[..10] {
            world.step(&world.draw(&script.workload, !seed))?;
        }
        world.step(&Op::Sync)?;
        return world.compare();
    }
    let position = world.device.position();
    let (branch, _) = world.model.versions.iter().find(|(_, version)| version.kind == VersionKind::Branch).unwrap();
    let refusal = world.step(&Op::MakeUnnamed { directory: branch.root() }).err().and_then(|failure| failure.errno);
    expect_none((!matches!(refusal, Some(EIO | EROFS))).then(|| format!("a change gave {refusal:?}")))?;
    // If this claims success, the cut that follows holds it to that.
    let _ = world.step(&Op::Sync);
    world.compare()?;
    expect_none((world.device.position() != position).then(|| "the device was written after it failed".into()))
}

/// Above all, a block of the log that cannot be read must not pass for the end of the log.
fn a_failure_during_recovery_loses_nothing(index: IndexKind) {
    let mut script = Script::new(index, 0, Scale::SMALL, 40);
    script.setup.buffer_bytes = None;
    let mut world = World::new(script.setup.clone()).unwrap();
    script.play(&mut world, usize::MAX).unwrap();
    let root = world.model.versions.iter().find(|(_, it)| it.kind == VersionKind::Branch).unwrap().0.root();
    [Op::MakeUnnamed { directory: root }, Op::Sync].iter().for_each(|op| world.step(op).unwrap());
    let expected = world.model.without_orphans();

    let recover = |fault| {
        let device = script.setup.device(world.device.disk().into());
        device.set_fault(Some(fault));
        let first = script.setup.open(device.clone(), world.clock.clone());
        device.set_fault(None);
        match first {
            Ok(filesystem) => expect_none(observe(&filesystem)?.mismatch(&expected))?,
            Err(error) if matches!(error.errno(), EIO | EROFS) => {}
            Err(error) => return Err(Failure::from(error)),
        }
        expect_none(observe(&script.setup.open(device.clone(), world.clock.clone())?)?.mismatch(&expected))?;
        fsck(device.clone()).map(|()| device.failures() > 0)
    };
    for call in [Call::Read, Call::Write, Call::Flush] {
        let faults = (0..).map(|after| Fault { call, after, lasting: false, errno: EIO });
        assert!(
            faults.take_while(|&fault| recover(fault).map_err(|it| it.during(format!("{fault:?}"))).unwrap()).count()
                > 0
        );
    }
}

fn a_full_host_is_named_as_the_cause(index: IndexKind) {
    let script = script(index, 0);
    let mut world = World::new(script.setup.clone()).unwrap();
    script.play(&mut world, usize::MAX).unwrap();
    world.step(&Op::Sync).unwrap();
    world.device.set_fault(Some(Fault { call: Call::Write, after: 0, lasting: true, errno: libc::ENOSPC }));
    let source = *world.model.versions.keys().next().unwrap();
    let error = world.filesystem.snapshot(source, None).unwrap_err();
    assert!(error.to_string().contains("No space left on device"), "{error}");
    crash::check_since(&script, &world, world.device.position(), 1).unwrap();
}
