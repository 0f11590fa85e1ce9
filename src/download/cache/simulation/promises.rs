//! The promises of `docs/downloads.md`.

use fastrand::Rng;

use super::callers::Pattern::{self, Aria2, Curl, Go, Python, Seeks};
use super::world::Cut;
use super::*;

const GB: u64 = 1_000_000_000;
/// A caller that is never the limit.
const EAGER: f64 = 1e12;

/// Checks each seed's scenario for a process, and half of them for a fleet, and names all that fail.
fn for_seeds(make: impl Fn(&mut Rng) -> Scenario, check: impl Fn(&Scenario) -> Result<(), String>) {
    let seeds = crate::seeds(4);
    let fault = |(seed, is_a_fleet)| {
        let scenario = Scenario { is_a_fleet, ..make(&mut Rng::with_seed(seed)) };
        let Scenario { conditions, callers, held, .. } = &scenario;
        let pieces = held.ranges().len();
        let fault = check(&scenario).err()?;
        let who = if is_a_fleet { "a fleet" } else { "a process" };
        Some(format!(
            "seed {seed}, {who}: {fault}\n  {conditions:?}\n  {callers:?}, {pieces} pieces held"
        ))
    };
    // A fleet's runs take several times as long.
    let runs = (0..seeds).map(|seed| (seed, false)).chain((0..seeds / 2).map(|seed| (seed, true)));
    let faults: Vec<_> = runs.filter_map(fault).collect();
    assert!(faults.is_empty(), "{} of {seeds}:\n{}", faults.len(), faults.join("\n"));
}

fn demand(holds: bool, what: &str, outcomes: &[&Outcome]) -> Result<(), String> {
    if holds { Ok(()) } else { Err(format!("{what}: {outcomes:?}")) }
}

fn keeps_readers_fed(cached: &Outcome) -> Result<(), String> {
    demand(cached.longest_wait < secs(20), "a long wait", &[cached])?;
    demand((cached.late_bytes, cached.late_connections) == (0, 0), "work for nobody", &[cached])
}

/// A speed from `slowest` to 200 MB/s, evenly on a logarithmic scale.
fn conditions(rng: &mut Rng, slowest: f64) -> Conditions {
    let size = if rng.u8(..4) == 0 { 150 * GB } else { 25 * GB } + rng.u64(..1000);
    let speed = slowest * (200e6 / slowest).powf(rng.f64());
    Conditions { size, speed, spread: rng.f64() / 2.0, ..Conditions::default() }
}

fn caller(pattern: Pattern) -> Caller {
    Caller { pattern, starts_at: Time(0), speed: EAGER, hangs_up_at: None }
}

/// One to four callers. All but the first begin at any time while it could be running.
fn callers(rng: &mut Rng, conditions: &Conditions, patterns: &[Pattern]) -> Vec<Caller> {
    let one = |number| {
        let latest = [1, 3000, 70_000, duration(conditions)][rng.usize(..4)];
        Caller {
            starts_at: Time(if number == 0 { 0 } else { rng.u64(..latest) }),
            speed: [EAGER, EAGER, 500e6, 30e6][rng.usize(..4)],
            ..caller(patterns[rng.usize(..patterns.len())])
        }
    };
    (0..4).map(one).take(1 + conditions.size as usize % 4).collect()
}

/// The milliseconds that eight connections take.
fn duration(conditions: &Conditions) -> u64 {
    (conditions.size as f64 / conditions.speed / 8.0 * 1000.0) as u64
}

/// Any callers, on a cache that may hold pieces of the file.
fn anything(rng: &mut Rng) -> Scenario {
    let conditions = conditions(rng, 2e6);
    let callers = callers(rng, &conditions, &[Python, Go, Curl, Aria2(5), Aria2(16), Seeks(40)]);
    let pieces = [0, 0, 3, 16, 200][rng.usize(..5)];
    let piece = |_| {
        let start = rng.u64(..conditions.size);
        start..conditions.size.min(start + rng.u64(..conditions.size / pieces))
    };
    let held = (0..pieces).map(piece).collect();
    Scenario::new(conditions, callers, held)
}

fn is_no_worse(scenario: &Scenario, cached: &Outcome) -> Result<(), String> {
    let uncached = &scenario.uncached();
    let mut endings = uncached.endings.iter().zip(&cached.endings);
    let is_broken = endings.any(|endings| endings == (&Ending::Complete, &Ending::Aborted));
    demand(!is_broken, "an abort", &[cached, uncached])?;
    if uncached.endings.contains(&Ending::Aborted) {
        return Ok(());
    }
    // aria2 jumps to a new place whenever one of its pieces ends, and pieces that are partly cached
    // end at many different times. Feeding it then comes before the count, as the manual says.
    let has_aria2 = scenario.callers.iter().any(|caller| matches!(caller.pattern, Aria2(_)));
    let is_exempt = has_aria2 && (scenario.callers.len() > 1 || !scenario.held.is_empty());
    let is_dearer = cached.counted > uncached.counted;
    demand(!is_dearer || is_exempt, "more counted requests", &[cached, uncached])
}

#[test]
fn any_callers_are_kept_fed_and_pay_no_more_than_without_the_cache() {
    for_seeds(anything, |scenario| {
        let cached = scenario.cached();
        is_no_worse(scenario, &cached)?;
        keeps_readers_fed(&cached)
    });
}

#[test]
fn what_survives_cuts_and_a_new_version_without_the_cache_does_so_with_it() {
    let make = |rng: &mut Rng| {
        let mut scenario = anything(rng);
        let span = duration(&scenario.conditions) * 2;
        let replaced_at = rng.bool().then(|| Time(rng.u64(..span)));
        for _ in 0..rng.u8(..6) {
            let at = Time(rng.u64(..span));
            // Whom one cut hits is luck, and with a new version luck would decide the outcome.
            let is_fatal = replaced_at.is_some_and(|replaced_at| at + secs(1) >= replaced_at);
            let cut = if is_fatal || rng.bool() { Cut::All } else { Cut::One(rng.usize(..1000)) };
            scenario.conditions.cuts.push((at, cut));
        }
        scenario.conditions.replaced_at = replaced_at;
        scenario
    };
    for_seeds(make, |scenario| is_no_worse(scenario, &scenario.cached()));
}

#[test]
fn from_20_mb_a_second_sdks_and_plain_gets_pay_once_together() {
    let make = |rng: &mut Rng| {
        let mut conditions = conditions(rng, 20e6);
        conditions.size /= [1, 1, 10, 100][rng.usize(..4)];
        if rng.u8(..4) == 0 {
            conditions.speed = 20e6;
        }
        let callers = callers(rng, &conditions, &[Python, Go, Curl]);
        Scenario::new(conditions, callers, Spans::default())
    };
    for_seeds(make, |scenario| {
        let cached = scenario.cached();
        let size = scenario.conditions.size;
        demand(!cached.endings.contains(&Ending::Aborted), "an abort", &[&cached])?;
        demand(cached.counted == 1, "not one link", &[&cached])?;
        demand((size..=size + size / 20).contains(&cached.bytes), "other bytes", &[&cached])?;
        keeps_readers_fed(&cached)
    });
}

#[test]
fn a_plain_get_uses_its_connections_on_one_link_and_is_four_times_as_fast() {
    let make =
        |rng: &mut Rng| Scenario::new(conditions(rng, 2e6), vec![caller(Curl)], Spans::default());
    for_seeds(make, |scenario| {
        let cached = scenario.cached();
        let uncached = scenario.uncached();
        demand(cached.counted == 1, "not one link", &[&cached])?;
        demand(cached.most_connections == CONNECTIONS, "other connections", &[&cached])?;
        demand(cached.ended_at.0 * 4 <= uncached.ended_at.0, "slow", &[&cached, &uncached])
    });
}

/// A store that is slow, or fails for moments, or both.
fn with_a_poor_store(rng: &mut Rng) -> Scenario {
    let mut conditions = conditions(rng, 20e6);
    conditions.size /= 5;
    conditions.store_speed = rng.bool().then(|| 25e6 + 75e6 * rng.f64());
    let mut at = Time(0);
    for _ in 0..rng.u8(u8::from(conditions.store_speed.is_none())..6) {
        let start = at + Duration::from_millis(rng.u64(..duration(&conditions)));
        let end = start + Duration::from_millis([500, 3000, 14_900][rng.usize(..3)]);
        conditions.outages.push(start..end);
        at = end + secs(10);
    }
    let callers = callers(rng, &conditions, &[Python, Go, Curl]);
    Scenario::new(conditions, callers, Spans::default())
}

#[test]
fn a_store_that_is_slow_or_fails_for_moments_has_no_byte_bought_twice() {
    for_seeds(with_a_poor_store, |scenario| {
        let cached = scenario.cached();
        let size = scenario.conditions.size;
        demand(!cached.endings.contains(&Ending::Aborted), "an abort", &[&cached])?;
        demand((size..=size + size / 20).contains(&cached.bytes), "other bytes", &[&cached])?;
        let cached_before =
            Scenario { held: std::iter::once(0..size).collect(), ..scenario.clone() }.cached();
        demand(
            (cached_before.counted, cached_before.bytes) == (0, 0),
            "a hit costs",
            &[&cached_before],
        )?;
        // A reader can wait for a fetch that is on its way, and then for the store.
        let longest_outage = scenario.conditions.outages.iter().map(|it| it.end - it.start).max();
        demand(
            cached.longest_wait < secs(20) + longest_outage.unwrap_or_default(),
            "a long wait",
            &[&cached],
        )
    });
}

#[test]
fn fetching_stops_when_the_last_caller_hangs_up() {
    let make = |rng: &mut Rng| {
        let mut scenario = anything(rng);
        let span = duration(&scenario.conditions).min(200_000);
        for caller in &mut scenario.callers {
            caller.starts_at = Time(caller.starts_at.0 % span);
            caller.hangs_up_at = Some(Time(caller.starts_at.0 + rng.u64(..span)));
        }
        scenario
    };
    for_seeds(make, |scenario| keeps_readers_fed(&scenario.cached()));
}

#[test]
fn a_replica_that_dies_costs_at_most_a_link_and_a_hundredth_of_the_bytes() {
    let make = |rng: &mut Rng| {
        let mut conditions = conditions(rng, 20e6);
        let span = duration(&conditions);
        conditions.kills = (0..rng.u8(1..4)).map(|_| Time(rng.u64(..span))).collect();
        let callers = callers(rng, &conditions, &[Python, Go, Curl]);
        Scenario::new(conditions, callers, Spans::default())
    };
    for_seeds(make, |scenario| {
        let cached = scenario.cached();
        let Conditions { size, kills, .. } = &scenario.conditions;
        demand(!cached.endings.contains(&Ending::Aborted), "an abort", &[&cached])?;
        // A caller that begins after a death may find holes where bytes had only been in memory.
        let is_later = |caller: &&Caller| kills.iter().any(|at| *at < caller.starts_at);
        let links = 1 + kills.len() + scenario.callers.iter().filter(is_later).count();
        demand(cached.counted as usize <= links, "more links", &[&cached])?;
        let percent = 5 + kills.len() as u64;
        demand(cached.bytes <= size + size * percent / 100, "more bytes", &[&cached])?;
        demand(cached.longest_wait < secs(20), "a long wait", &[&cached])
    });
}
