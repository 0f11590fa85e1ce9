use http::StatusCode;
use proptest::prelude::*;

use super::*;
use crate::wme::{AuthError, Grant};

const START: Time = Time(1_800_000_000_000);

/// The policy against a model of the auth API.
struct Run {
    record: Record,
    now: Time,
    life: Duration,
    has_password: bool,
    logins: u32,
    refreshes: u32,
}

impl Run {
    fn new(life: Duration, has_password: bool) -> Self {
        let mut run = Self {
            record: Record::default(),
            now: START,
            life,
            has_password,
            logins: 0,
            refreshes: 0,
        };
        run.apply(Event::Configured((!has_password).then(|| "configured".into())));
        run.step(None);
        run
    }

    fn apply(&mut self, event: Event) {
        apply(
            &mut self.record,
            event,
            self.now,
            self.now,
            fastrand::Rng::with_seed(self.now.0).f64(),
        );
    }

    /// Waits for the next action and answers it, with `status` if given. Returns it and the wait.
    fn step(&mut self, status: Option<u16>) -> (Action, Duration) {
        let (at, action) = next(&self.record, self.password()).unwrap();
        let waited = at - self.now;
        self.now = self.now + waited;
        let status = status.or_else(|| match &self.record.session.value.refresh {
            Some(refresh) if action == Action::Refresh && refresh.uses >= 90 => Some(429),
            Some(refresh)
                if action == Action::Refresh && self.now >= refresh.issued_at + days(90) =>
            {
                Some(401)
            }
            _ => None,
        });
        let grant = Grant { access: "access".into(), life: self.life };
        let event = match (status, action) {
            (Some(status), _) => {
                let status = StatusCode::from_u16(status).unwrap();
                Event::Failed(action, AuthError::Answered { status, message: String::new() })
            }
            (None, Action::Login) => Event::LoggedIn { grant, refresh: "refresh".into() },
            (None, Action::Refresh) => Event::Refreshed(grant),
        };
        self.logins += u32::from(matches!(event, Event::LoggedIn { .. }));
        self.refreshes += u32::from(matches!(event, Event::Refreshed(_)));
        self.apply(event);
        (action, waited)
    }

    fn password(&self) -> Password {
        if self.has_password { Password::Known } else { Password::Absent }
    }

    fn access(&self) -> Access {
        self.record.session.value.access.clone().unwrap()
    }
}

#[test]
fn renewal_comes_two_hours_early_or_at_three_quarters() {
    assert_eq!(Run::new(days(1), true).step(None), (Action::Refresh, secs(22 * 3600)));
    assert_eq!(Run::new(secs(300), true).step(None), (Action::Refresh, secs(225)));
    assert_eq!(Run::new(days(1), false).step(None), (Action::Refresh, days(1) - secs(900)));
}

#[test]
fn without_a_password_ninety_uses_last_into_the_ninetieth_day() {
    let mut run = Run::new(days(1), false);
    let predicted = runs_out(&run.record, false).unwrap();
    while run.refreshes < 90 {
        run.step(None);
    }
    assert!(run.access().expires_at > START + days(89));
    assert_eq!(run.access().expires_at, predicted);
    assert_eq!(run.logins, 0);
}

#[test]
fn an_old_refresh_token_is_replaced_before_it_expires() {
    let mut run = Run::new(days(3), true);
    while run.logins < 2 {
        assert_eq!(run.record.attempts.value.last_error, None);
        run.step(None);
    }
    assert!(run.refreshes < 40 && run.now < START + days(90));
}

#[test]
fn a_refused_refresh_leads_to_a_login_at_once_and_keeps_the_old_tokens() {
    for status in [401, 429] {
        let mut run = Run::new(days(1), true);
        let before = run.record.session.clone();
        run.step(Some(status));
        assert_eq!(run.step(Some(500)), (Action::Login, Duration::ZERO));
        assert_eq!(run.record.session, before);
    }
}

#[test]
fn refused_logins_wait_thirty_seconds_doubling_to_fifteen_minutes() {
    let mut run = Run::new(days(1), true);
    run.step(Some(429));
    let waits: Vec<_> = (0..8).map(|_| run.step(Some(401)).1.as_secs()).collect();
    assert_eq!(waits, [0, 30, 60, 120, 240, 480, 900, 900]);
    run.apply(Event::PasswordRefused { hash: None, is_early: false });
    run.apply(Event::Configured(None));
    let wait = |password| next(&run.record, password).unwrap().0 - run.now;
    assert_eq!([Password::Known, Password::Untried].map(wait), [secs(900), Duration::ZERO]);
}

#[test]
fn failures_wait_from_a_second_to_a_minute() {
    let mut run = Run::new(days(1), true);
    run.step(Some(503));
    let waits: Vec<_> = (0..40).map(|_| run.step(Some(503)).1).collect();
    assert_eq!(waits[0], secs(1));
    assert!(waits[6..].iter().all(|wait| (secs(30)..=secs(60)).contains(wait)));
    assert!(waits[6..].iter().any(|wait| *wait != waits[6]), "no jitter");
}

#[test]
fn an_outage_that_ends_before_the_expiry_leaves_no_gap() {
    let mut run = Run::new(secs(5), true);
    let expires_at = run.access().expires_at;
    for status in [Some(503), Some(503), None] {
        run.step(status);
    }
    assert_eq!(run.now, expires_at);
}

#[test]
fn a_lasting_401_costs_few_renewals() {
    let mut run = Run::new(days(1), true);
    let mut by_day = Vec::new();
    for day in 1..=3 {
        while run.now < START + days(day) {
            run.now = run.now + secs(5);
            run.apply(Event::Rejected(Rejection { token: run.access().id, is_confirmed: true }));
            if next(&run.record, Password::Known).unwrap().0 <= run.now {
                run.step(None);
            }
        }
        by_day.push(std::mem::take(&mut run.refreshes));
    }
    assert_eq!(by_day, [12, 2, 2]);
}

proptest! {
    #![proptest_config(crate::seeded())]

    /// Each outage fails up to 100 attempts in a row: about an hour and a half.
    #[test]
    fn a_year_takes_five_logins_and_never_lacks_a_token(outages in prop::collection::vec(0..100u32, 1..9)) {
        let mut run = Run::new(days(1), true);
        for failures in outages.iter().cycle() {
            let expires_at = run.access().expires_at;
            for _ in 0..*failures {
                run.step(Some(500));
            }
            run.step(None);
            prop_assert!(run.now < expires_at);
            if run.now > START + days(365) {
                break;
            }
        }
        prop_assert!(run.logins <= 5, "{} logins", run.logins);
    }
}
