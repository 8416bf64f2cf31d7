//! A center as one of several that share a journal on JetStream.

pub(super) mod checkpoint;
mod relay;

use std::{sync::Arc, time::Duration};

use millman_engine::center::Partitions;
use millman_storage::Cause;
use tokio::{
    sync::{Notify, mpsc},
    task::JoinSet,
    time::{Instant, sleep, timeout},
};

use super::runtime::{ClusterChannels, Runtime};
use crate::{
    JetStreamOptions,
    journal::jetstream::{Follower, JetStream, unusable},
    replica::{Configuration, EntryBuilder, Input, PendingInput, Replica, Reply},
};

/// Each center appends a message at least this often.
const TICK: Duration = Duration::from_millis(200);
/// A center whose own messages do not come back within this is cut off.
const STALL: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(100);
/// How long a center that is starting bears with a journal that fails.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(30);
/// Inputs that may wait for the log, and pieces of guidance for other centers.
const INPUTS: usize = 1024;
const GUIDANCE: usize = 16_384;

/// Catches up with the journal, and has it take on this configuration.
pub(super) async fn join(
    options: &JetStreamOptions,
    configuration: Configuration,
    partitions: Partitions,
    tasks: &mut JoinSet<()>,
) -> Result<(Arc<Runtime>, JetStream), Cause> {
    let journal = JetStream::connect(options).await?;
    if configuration.scenario.len() > journal.capacity() / 2 {
        return Err(unusable(format_args!(
            "the scenario is past its limit of {} bytes",
            journal.capacity() / 2
        )));
    }
    let (replica, follower) = catch_up_patiently(&journal, partitions).await?;

    let ((inputs, to_append), (guidance, to_relay)) =
        (mpsc::channel(INPUTS), mpsc::channel(GUIDANCE));
    let (runtime, echo) = (
        Runtime::new(replica, partitions, Some(ClusterChannels { inputs, guidance })),
        Arc::new(Notify::new()),
    );
    tasks.spawn(append(runtime.clone(), journal.clone(), to_append));
    tasks.spawn(follow(runtime.clone(), journal.clone(), follower, echo.clone()));
    configure(&runtime, configuration).await?;

    tasks.spawn(watch(runtime.clone(), echo));
    tasks.spawn(relay::send(journal.clone(), to_relay));
    tasks.spawn(relay::receive(runtime.clone(), &journal).await?);
    tasks.spawn(checkpoint::keep(runtime.clone(), journal.clone(), options.checkpoint_after));
    Ok((runtime, journal))
}

/// Checkpoints may be replaced while they are read, and a leader may be missing for a while.
pub(super) async fn catch_up_patiently(
    journal: &JetStream,
    partitions: Partitions,
) -> Result<(Replica, Follower), Cause> {
    let mut failed = None;
    loop {
        match checkpoint::catch_up(journal, partitions).await {
            Err(Cause::Unusable(_))
                if failed.get_or_insert_with(Instant::now).elapsed() < STARTUP_TIMEOUT =>
            {
                sleep(RETRY).await
            }
            caught_up => return caught_up,
        }
    }
}

async fn configure(runtime: &Arc<Runtime>, configuration: Configuration) -> Result<(), Cause> {
    let mut position = None;
    // The log may have grown much while the center caught up, or have been cut short under it.
    while position.replace(runtime.with_replica(|replica| replica.progress().position)) != position
    {
        let mut call = runtime.call(None);
        call.send(Input::Configure(configuration.clone())).await.map_err(unusable)?;
        if let Ok(Some(Reply::Configured(configured))) = timeout(STARTUP_TIMEOUT, call.last()).await
        {
            return configured;
        }
    }
    Err(unusable(
        "it stores nothing: it may have no quorum or no room, or allow this user too little",
    ))
}

/// Each message is sent again until it is stored, and only then the next, so that none overtakes
/// another.
async fn append(
    runtime: Arc<Runtime>,
    journal: JetStream,
    mut inputs: mpsc::Receiver<PendingInput>,
) {
    let mut builder = EntryBuilder::new(runtime.origin, runtime.partitions, journal.capacity());
    let mut last_error = String::new();
    loop {
        let first = if builder.is_empty() {
            timeout(TICK, inputs.recv()).await.ok().flatten()
        } else {
            None
        };
        builder.set_capacity(journal.capacity());
        first.into_iter().for_each(|pending| builder.push(pending));
        while !builder.is_full()
            && let Ok(pending) = inputs.try_recv()
        {
            builder.push(pending);
        }
        let bytes = builder.build();
        while let Err(cause) = journal.append(bytes.clone()).await {
            // The gap that this leaves ends the sessions, and their nodes then send the reports again.
            if bytes.len() > journal.capacity() {
                tracing::warn!(
                    "the journal now takes only {} bytes in a message, so the nodes must call again",
                    journal.capacity()
                );
                runtime.end_calls();
                break;
            }
            if std::mem::replace(&mut last_error, cause.to_string()) != last_error {
                tracing::warn!("the journal {cause}; trying again");
            }
            sleep(RETRY).await;
        }
        last_error.clear();
    }
}

/// `echo` is told whenever one of this center's own messages has been applied.
async fn follow(
    runtime: Arc<Runtime>,
    journal: JetStream,
    mut follower: Follower,
    echo: Arc<Notify>,
) {
    loop {
        let mut cause = match follower.next().await {
            Ok(messages) => {
                for stored in messages {
                    let followed = runtime.with_replica(|replica| replica.follow(&stored));
                    let Some(own) = followed.filter(|followed| followed.origin == runtime.origin)
                    else {
                        continue;
                    };
                    if own.missed > 0 {
                        tracing::warn!(
                            "the journal lacks {} of this center's messages, so its nodes must call again",
                            own.missed
                        );
                    }
                    if !follower.is_behind() {
                        echo.notify_one();
                    }
                }
                continue;
            }
            Err(cause) => cause,
        };
        loop {
            tracing::warn!("the journal {cause}; starting again from its checkpoints");
            match checkpoint::catch_up(&journal, runtime.partitions).await {
                Ok((mut fresh, onward)) => {
                    fresh.center.set_stalled(*runtime.journal_failing.borrow());
                    runtime.with_replica(|replica| std::mem::swap(replica, &mut fresh));
                    // The replies to what was in the log meanwhile are gone.
                    runtime.end_calls();
                    follower = onward;
                    break;
                }
                Err(next) => cause = next,
            }
            sleep(STALL).await;
        }
    }
}

async fn watch(runtime: Arc<Runtime>, echo: Arc<Notify>) {
    loop {
        let is_stalled = timeout(STALL, echo.notified()).await.is_err();
        if runtime
            .journal_failing
            .send_if_modified(|failing| std::mem::replace(failing, is_stalled) != is_stalled)
        {
            runtime.with(|center, _| center.set_stalled(is_stalled));
            if is_stalled {
                tracing::error!(
                    "the journal is full, has no quorum or is out of reach; nothing is acknowledged until it is back"
                );
            } else {
                tracing::info!("the journal can be written again");
            }
        }
    }
}
