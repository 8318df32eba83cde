//! Seeded schedules, and those that once broke a promise.

use super::*;

/// Returns the puts, and how many of them were acknowledged.
async fn simulate<S: Site>(
    (seed, is_in_turns): (u64, bool),
    schedule: fn(&mut Rng) -> Schedule<S>,
) -> Result<[usize; 2], String> {
    fastrand::seed(seed);
    let rng = &mut Rng::with_seed(seed);
    let schedule = schedule(rng);
    match is_in_turns {
        true => schedule.play_in_turns(rng).await?,
        false => schedule.play(rng).await?,
    }
    schedule.check(rng).await?;
    let puts =
        schedule.history.into_inner().unwrap().writes.into_iter().filter(|it| it.value.is_some());
    Ok(puts.fold([0, 0], |[all, stored], it| [all + 1, stored + usize::from(it.is_acknowledged)]))
}

/// Each seed, and whether its commands race in turns.
fn random_seeds() -> impl Iterator<Item = (u64, bool)> {
    crate::simulation::seeds().map(|seed| (seed, seed % 3 == 2))
}

fn side_by_side(seeds: &[u64]) -> impl Iterator<Item = (u64, bool)> {
    seeds.iter().map(|seed| (*seed, false))
}

fn check_schedules<S: Site>(
    seeds: impl Iterator<Item = (u64, bool)>,
    schedule: fn(&mut Rng) -> Schedule<S>,
) {
    let (mut failures, mut puts, mut stored) = (BTreeMap::<String, Vec<u64>>::new(), 0, 0);
    for seed in seeds {
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
        match runtime.unwrap().block_on(Box::pin(simulate(seed, schedule))) {
            Ok([all, acknowledged]) => (puts, stored) = (puts + all, stored + acknowledged),
            Err(broken) => {
                failures.entry(broken.replace(char::is_numeric, "")).or_default().push(seed.0)
            }
        }
    }
    println!("{stored} of {puts} puts were acknowledged");
    assert!(failures.is_empty(), "the seeds of each broken promise: {failures:#?}");
    assert!(stored * 2 > puts);
}

#[test]
fn random_schedules_on_back_ends_lose_hide_roll_back_and_bring_back_nothing() {
    check_schedules(random_seeds(), Schedule::on_back_ends);
}

/// In these schedules the host's clock goes back between a prune's look at the time and its notice.
#[test]
fn a_clock_that_jumps_within_a_prune_makes_no_notice_old() {
    check_schedules(side_by_side(&[41_021, 42_324, 52_155]), Schedule::on_back_ends);
}

/// In these schedules a folder finds a version expired later than the others, and a faulty one is of no help.
#[test]
fn a_notice_that_serves_only_some_folders_holds_up_no_prune() {
    check_schedules(side_by_side(&[1396, 20_346]), Schedule::on_back_ends);
}

/// In these schedules a faulty folder changes its answer within a prune, which then keeps an expired version.
#[test]
fn a_prune_that_keeps_an_expired_version_keeps_its_notice_too() {
    check_schedules(side_by_side(&[124_269, 126_870, 131_057]), Schedule::on_back_ends);
}

/// In these schedules two prunes judge one name, a put begins as a fence is set, and a second prune passes a put.
#[test]
fn prunes_that_race_with_each_other_and_with_a_put_lose_nothing() {
    check_schedules(
        [2015, 12_878, 13_277].map(|seed| (seed, true)).into_iter(),
        Schedule::on_back_ends,
    );
}

/// In this schedule a faulty place answers only the second listing of each prune.
#[test]
fn the_record_of_a_killed_removal_goes_whoever_answers() {
    check_schedules([(10_199, true)].into_iter(), Schedule::on_back_ends);
}

#[test]
fn random_schedules_on_nodes_lose_hide_roll_back_and_bring_back_nothing() {
    check_schedules(random_seeds(), Schedule::on_nodes);
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_was_wrong_hides_no_later_roll_back_of_every_place() {
    for error in CLOCK_ERRORS {
        let (rng, folder) = (&mut Rng::with_seed(1), tempfile::tempdir().unwrap());
        let mut schedule = Schedule::on_sound_buckets(rng);
        schedule.site.seen_file = folder.path().join("seen");
        for (size, name, error) in [(1, 0, 0), (2, 1, error), (3, 0, 0)] {
            schedule.site.remember_the_present();
            let client = schedule.start(rng, error, 0.0).1;
            schedule.carry_out(Command::Put(name), &client, Some(size)).await.unwrap().unwrap();
            client.remember().await;
        }
        schedule.site.roll_back();
        let outcome = read(&schedule.start(rng, 0, 0.0).1, 0, None).await;
        assert!(matches!(outcome, Err(StoreError::RolledBack { .. })), "{error}: {outcome:?}");
    }
}

async fn check_removals_go_after_a_clock_was_ahead(schedule: Schedule<impl Site>, rng: &mut Rng) {
    for error in [365 * DAY, 0] {
        let prune = Command::Prune { keeps_nothing: true, sweeps: false };
        for command in [Command::Put(1), Command::Remove(1), prune] {
            let client = schedule.start(rng, error, 0.0).1;
            schedule.carry_out(command, &client, Some(1)).await.unwrap().unwrap();
            let now = std::time::UNIX_EPOCH + Duration::from_micros(schedule.world.now() as u64);
            assert!(
                error != 0
                    || client
                        .list(b"", false)
                        .await
                        .unwrap()
                        .0
                        .iter()
                        .all(|it| it.stored_at <= now)
            );
            schedule.skip(8 * DAY);
        }
        assert_eq!(schedule.site.held(0), 0, "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_was_ahead_dates_no_later_put_and_keeps_no_removal() {
    let rng = &mut Rng::with_seed(1);
    check_removals_go_after_a_clock_was_ahead(Schedule::on_sound_buckets(rng), rng).await;
    let world = Arc::new(World::new(rng, NODE_STORES[0].clone(), false).without_faults());
    let schedule = Schedule::new(world.clone(), NodeSite::new(&world, rng));
    check_removals_go_after_a_clock_was_ahead(schedule, rng).await;
}
