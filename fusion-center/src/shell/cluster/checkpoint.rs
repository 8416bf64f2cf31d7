//! Starting from the journal's checkpoints, and writing new ones so that its log stays short.

use std::{sync::Arc, time::Duration};

use millman_engine::center::Partitions;
use millman_estimation::Model;

use millman_storage::Cause;
use tokio::{task::spawn_blocking, time::sleep};

use super::Runtime;
use crate::{
    journal::jetstream::{Follower, JetStream, Manifest, unusable},
    replica::{Image, ImageReader, ImageWriter, Replica},
};

const PERIOD: Duration = Duration::from_millis(500);
/// The least bytes of log between two checkpoints, so that small ones are not written all the time.
const LEAST_LOG_BYTES: u64 = 16 << 20;

/// The partitions that can hold a target.
pub(in crate::shell) fn in_use(model: &Model) -> Partitions {
    model.targets().map_or(Partitions::NONE.with(0), |_| Partitions::ALL)
}

/// A replica that fuses these partitions and has the whole log so far.
///
/// Their checkpoints may be of different positions. It starts from the earliest, and takes on each
/// of the others as it gets there.
pub(super) async fn catch_up(
    journal: &JetStream,
    partitions: Partitions,
) -> Result<(Replica, Follower), Cause> {
    let (mut earliest, mut waiting) = (None::<Replica>, Vec::new());
    for partition in partitions.iter() {
        let (position, tracks) = match read(journal, partition).await? {
            Some(Image { replica, tracks }) => {
                let position = replica.progress().position;
                earliest = earliest
                    .filter(|other| other.progress().position <= position)
                    .or(Some(replica));
                (position, tracks)
            }
            None => (0, Vec::new()),
        };
        waiting.push((position, partition, tracks));
    }
    // An only target leaves all partitions but its own without a checkpoint.
    let used = earliest.as_ref().map_or(Partitions::ALL, |replica| in_use(replica.center.model()));
    let from_start = waiting.iter().any(|(position, partition, _)| {
        *position == 0 && used.iter().any(|other| other == *partition)
    });
    let mut replica = earliest.filter(|_| !from_start).map_or_else(Replica::unconfigured, Ok)?;

    let mut adopt = |replica: &mut Replica| {
        let reached = replica.progress().position;
        for (_, partition, tracks) in waiting.extract_if(.., |(position, ..)| *position <= reached)
        {
            replica.center.adopt(partition, tracks);
        }
        waiting.is_empty()
    };
    let mut follower =
        journal.follow(replica.progress().position, replica.progress().stamp()).await?;
    let mut has_all = adopt(&mut replica);
    while follower.is_behind() {
        for stored in follower.next().await? {
            replica.follow(&stored);
            has_all = adopt(&mut replica);
        }
        let now = replica.progress().now();
        while let Some(work) = replica.center.poll_work(now) {
            replica.center.handle_done(now, work.run());
        }
        while replica.poll_reply().is_some() || replica.center.poll_notice().is_some() {}
    }
    if !has_all || journal.extent().await?.1 < replica.progress().position {
        return Err(Cause::Damaged("its log ends before its checkpoints".into()));
    }
    Ok((replica, follower))
}

async fn read(journal: &JetStream, partition: u32) -> Result<Option<Image>, Cause> {
    let (manifest, mut reader) = (journal.manifest(partition).await?, ImageReader::default());
    for &number in &manifest.chunks {
        reader.feed(&journal.chunk(number).await?)?;
    }
    (!manifest.chunks.is_empty()).then(|| reader.finish()).transpose()
}

/// Writes this center's partitions whenever the log has grown by `after` bytes, or else by as much
/// as the checkpoints hold, so that they cost at most as much again as the log does. Then it
/// deletes what every partition's checkpoint has.
pub(super) async fn keep(runtime: Arc<Runtime>, journal: JetStream, after: Option<u64>) {
    let used: Vec<_> = runtime.with(|center, _| in_use(center.model())).iter().collect();
    let mut known = vec![Manifest::default(); used.len()];
    // Of two replicas, one is then usually done before the other begins.
    let jitter = rand::random_range(1.0..1.5);
    loop {
        sleep(PERIOD).await;
        let weight = runtime.with_replica(|replica| replica.progress().weight);
        let due = |known: &[Manifest]| {
            let after = after
                .unwrap_or(LEAST_LOG_BYTES.max(known.iter().map(|manifest| manifest.bytes).sum()));
            let is_due = |&partition: &u32| {
                known.get(partition as usize).is_some_and(|last| {
                    weight.saturating_sub(last.weight) as f64 > jitter * after as f64
                })
            };
            runtime.partitions.iter().find(is_due)
        };
        let round = async {
            while due(&known).is_some() {
                // Other centers may have written some meanwhile.
                for &partition in &used {
                    known[partition as usize] = journal.manifest(partition).await?;
                }
                if let Some(partition) = due(&known) {
                    known[partition as usize] =
                        write(&runtime, &journal, partition, &known[partition as usize]).await?;
                }
                journal
                    .forget(known.iter().map(|manifest| manifest.position).min().unwrap_or(0))
                    .await?;
            }
            Ok::<_, Cause>(())
        };
        if let Err(cause) = round.await {
            tracing::info!("a checkpoint is put off, because the journal {cause}");
            sleep(10 * PERIOD).await;
        }
    }
}

async fn write(
    runtime: &Runtime,
    journal: &JetStream,
    partition: u32,
    last: &Manifest,
) -> Result<Manifest, Cause> {
    let (manifest, image) = runtime.with_replica(|replica| {
        (
            last.successor(replica.progress().position, replica.progress().weight),
            replica.image(partition),
        )
    });
    store(journal, partition, manifest, image).await
}

/// Makes an image a partition's checkpoint.
pub(in crate::shell) async fn store(
    journal: &JetStream,
    partition: u32,
    mut manifest: Manifest,
    mut image: ImageWriter,
) -> Result<Manifest, Cause> {
    loop {
        let most = journal.capacity();
        let chunk;
        (chunk, image) =
            spawn_blocking(move || (image.chunk(most), image)).await.map_err(unusable)?;
        match chunk? {
            chunk if chunk.is_empty() => {
                return journal.complete(partition, &manifest).await.map(|()| manifest);
            }
            chunk => journal.add_chunk(partition, &mut manifest, chunk).await?,
        }
    }
}
