//! The keeper's loop: what is due, and the messages that it gets.

use std::sync::Arc;

use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use super::handle::{Message, Tokens};
use super::keeper::{Keeper, Parts, SOON, TICK};
use super::policy::{self, Action, Event};
use super::{flows, renew, revoke};
use crate::config;

/// Loads the stored state, and returns the handle with the keeper's task. Only a wrong `state.key`
/// is an error: the proxy starts whatever else the store and the upstream do.
pub async fn start(
    parts: Parts,
) -> Result<(Arc<Tokens>, impl Future<Output = ()> + use<>), config::Error> {
    let (tokens, inbox) = Tokens::new(parts.store.clone(), parts.clock.clone());
    let keeper = Keeper::load(parts, tokens.clone()).await;
    let keeper = keeper.map_err(|fault| config::Error(fault.to_string()))?;
    keeper.log_warnings();
    Ok((tokens, run(keeper, inbox)))
}

async fn run(mut keeper: Keeper, mut inbox: mpsc::Receiver<Message>) {
    let mut tick_at = Instant::now();
    loop {
        if Instant::now() >= tick_at {
            keeper.sync().await;
            revoke::retry(&mut keeper).await;
            // From now, to leave time for messages even when the store is slow.
            tick_at = Instant::now() + TICK;
        }
        catch_up(&mut keeper).await;
        let due = keeper.next().map_or(TICK, |(at, _)| (at - keeper.now()).max(SOON));
        tokio::select! {
            biased;
            Some(message) = inbox.recv() => receive(&mut keeper, message).await,
            () = sleep(due.min(tick_at - Instant::now())) => {}
        }
    }
}

async fn receive(keeper: &mut Keeper, message: Message) {
    match message {
        Message::Renew { rejection, done } => {
            if let Some(rejection) = rejection.filter(|it| is_current(keeper, it.token)) {
                keeper.note_rejection();
                // Another process may have replaced the token already.
                keeper.sync().await;
                note(keeper, Event::Rejected(rejection)).await;
            }
            catch_up(keeper).await;
            let _ = done.send(());
        }
        Message::ResetBackoff => note(keeper, Event::ResetBackoff).await,
        Message::Accepted(token) => note(keeper, Event::Accepted(token)).await,
        Message::Configure(account, key) => {
            keeper.configure(account, key);
            keeper.sync().await;
        }
        Message::Flow(flow, reply) => {
            let _ = reply.send(flows::run(keeper, flow).await);
        }
        Message::Settle(done) => {
            keeper.sync().await;
            let _ = done.send(());
        }
    }
}

/// Does what is due. Two steps cover a refused refresh and what follows it.
async fn catch_up(keeper: &mut Keeper) {
    for _ in 0..2 {
        if due(keeper).is_none() {
            break;
        }
        keeper.lease(|keeper| due(keeper).is_some()).await;
        // The outcome is in the record.
        match due(keeper) {
            Some(Action::Login) => drop(renew::login(keeper, renew::Cause::Due).await),
            Some(Action::Refresh) => drop(renew::refresh(keeper).await),
            None => {}
        }
    }
    keeper.release().await;
}

fn due(keeper: &Keeper) -> Option<Action> {
    let (at, action) = keeper.next()?;
    (at <= keeper.now()).then_some(action)
}

fn is_current(keeper: &Keeper, token: u32) -> bool {
    keeper.record().access().is_some_and(|access| access.id == token)
}

async fn note(keeper: &mut Keeper, event: Event) {
    let before = keeper.record().attempts.stamp;
    keeper.edit(|record, now| policy::apply(record, event, now, now, 0.0));
    if keeper.record().attempts.stamp != before {
        keeper.sync().await;
    }
}
