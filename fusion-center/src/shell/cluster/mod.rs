//! A center as one of several that share a journal on JetStream.

mod checkpoint;
mod relay;

use std::{sync::Arc, time::Duration};

use millman_engine::center::{Partitions, Settings};
use millman_scenario::Scenario;
use millman_storage::Cause;
use tokio::{
    sync::{Notify, mpsc},
    task::JoinSet,
    time::{Instant, sleep, timeout},
};

use super::engine::{Engine, Outlets};
use crate::{
    JetStreamOptions,
    journal::jetstream::{Follower, JetStream, unusable},
    replica::{Composer, Configuration, Given, Input, Reply},
};

/// Each center appends a message at least this often.
const TICK: Duration = Duration::from_millis(200);
/// A center whose own messages do not come back within this is cut off.
const STALL: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(100);
/// How long a center that is starting bears with a journal that fails.
const PATIENCE: Duration = Duration::from_secs(30);
/// Inputs that may wait for the log, and pieces of guidance for other centers.
const INPUTS: usize = 1024;
const GUIDANCE: usize = 16_384;

/// Catches up with the journal, and has it take on this scenario and these settings.
pub(super) async fn join(
    options: &JetStreamOptions,
    scenario: &Arc<Scenario>,
    settings: Settings,
    partitions: Partitions,
    tasks: &mut JoinSet<()>,
) -> Result<(Arc<Engine>, JetStream), Cause> {
    let journal = JetStream::connect(options).await?;
    if scenario.text.len() > journal.capacity() / 2 {
        return Err(unusable(format_args!(
            "the scenario is past its limit of {} bytes",
            journal.capacity() / 2
        )));
    }
    let mut failed = None;
    let (replica, follower) = loop {
        match checkpoint::catch_up(&journal, scenario, partitions).await {
            Err(Cause::Unusable(_))
                if failed.get_or_insert_with(Instant::now).elapsed() < PATIENCE =>
            {
                sleep(RETRY).await
            }
            caught_up => break caught_up?,
        }
    };

    let ((inputs, to_append), (guidance, to_relay)) =
        (mpsc::channel(INPUTS), mpsc::channel(GUIDANCE));
    let (engine, echo) = (
        Engine::new(replica, partitions, Some(Outlets { inputs, guidance })),
        Arc::new(Notify::new()),
    );
    tasks.spawn(append(engine.clone(), journal.clone(), to_append));
    tasks.spawn(follow(engine.clone(), journal.clone(), scenario.clone(), follower, echo.clone()));
    configure(&engine, Configuration { scenario: scenario.text.clone(), settings }).await?;

    tasks.spawn(watch(engine.clone(), echo));
    tasks.spawn(relay::send(journal.clone(), to_relay));
    tasks.spawn(relay::receive(engine.clone(), &journal).await?);
    tasks.spawn(checkpoint::keep(engine.clone(), journal.clone(), options.checkpoint_after));
    Ok((engine, journal))
}

async fn configure(engine: &Arc<Engine>, configuration: Configuration) -> Result<(), Cause> {
    let mut position = None;
    // The log may have grown much while the center caught up, or have been cut short under it.
    while position.replace(engine.with_replica(|replica| replica.progress().position)) != position {
        let mut line = engine.call(None);
        line.send(Input::Configure(configuration.clone())).await.map_err(unusable)?;
        if let Ok(Some(Reply::Configured(configured))) = timeout(PATIENCE, line.last()).await {
            return configured;
        }
    }
    Err(unusable(
        "it stores nothing: it may have no quorum or no room, or allow this user too little",
    ))
}

/// Each message is sent again until it is stored, and only then the next, so that none overtakes
/// another.
async fn append(engine: Arc<Engine>, journal: JetStream, mut inputs: mpsc::Receiver<Given>) {
    let mut composer = Composer::new(engine.origin, engine.partitions, journal.capacity());
    let mut complaint = String::new();
    loop {
        if composer.is_empty()
            && let Ok(Some(given)) = timeout(TICK, inputs.recv()).await
        {
            composer.push(given);
        }
        while !composer.is_full()
            && let Ok(given) = inputs.try_recv()
        {
            composer.push(given);
        }
        let (id, bytes) = composer.next();
        let bytes = prost::bytes::Bytes::from(bytes);
        while let Err(cause) = journal.append(&id, bytes.clone()).await {
            if std::mem::replace(&mut complaint, cause.to_string()) != complaint {
                tracing::warn!("the journal {cause}; trying again");
            }
            sleep(RETRY).await;
        }
        complaint.clear();
    }
}

/// `echo` is told whenever one of this center's own messages has been applied.
async fn follow(
    engine: Arc<Engine>,
    journal: JetStream,
    scenario: Arc<Scenario>,
    mut follower: Follower,
    echo: Arc<Notify>,
) {
    loop {
        let mut cause = match follower.next().await {
            Ok(messages) => {
                for stored in messages {
                    if engine.with_replica(|replica| replica.follow(&stored)) == Some(engine.origin)
                        && !follower.is_behind()
                    {
                        echo.notify_one();
                    }
                }
                continue;
            }
            Err(cause) => cause,
        };
        loop {
            tracing::warn!("the journal {cause}; starting again from its checkpoints");
            match checkpoint::catch_up(&journal, &scenario, engine.partitions).await {
                Ok((mut fresh, onward)) => {
                    fresh.center.set_stalled(*engine.journal_failing.borrow());
                    engine.with_replica(|replica| std::mem::swap(replica, &mut fresh));
                    // The replies to what was in the log meanwhile are gone.
                    engine.hang_up();
                    follower = onward;
                    break;
                }
                Err(next) => cause = next,
            }
            sleep(STALL).await;
        }
    }
}

async fn watch(engine: Arc<Engine>, echo: Arc<Notify>) {
    loop {
        let is_stalled = timeout(STALL, echo.notified()).await.is_err();
        if engine
            .journal_failing
            .send_if_modified(|failing| std::mem::replace(failing, is_stalled) != is_stalled)
        {
            engine.with(|center, _| center.set_stalled(is_stalled));
            if is_stalled {
                tracing::error!(
                    "the journal has no quorum or is out of reach; nothing is acknowledged until it is back"
                );
            } else {
                tracing::info!("the journal can be written again");
            }
        }
    }
}
