//! Reads all that the places hold, blames them only for what a second look confirms, and has that mended.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::{StreamExt, stream};

use crate::store::error::StoreError;
use crate::store::places::{Inspection, Subject};
use crate::store::report::{Damage, ScrubOptions, Scrubbed};

/// Subjects that are checked at once, so that small ones do not each cost a round trip.
const AT_ONCE: usize = 4;
/// A write that a scrub has met halfway gets this long to end, before a place is blamed.
const SECOND_LOOK: Duration = Duration::from_secs(1);

type Damaged<P> = Vec<(Subject<<P as Inspection>::Detail>, Damage)>;

/// `progress` gets the bytes of the objects that are checked, and the bytes of all objects.
pub(super) async fn scrub<P: Inspection>(
    places: &P,
    options: ScrubOptions,
    progress: impl Fn(u64, u64),
) -> Result<Scrubbed, StoreError> {
    let (subjects, unfinished) = places.inventory().await?;
    let mut report = Scrubbed {
        objects: subjects.iter().filter(|it| it.is_current && it.size.is_some()).count() as u64,
        bytes: subjects.iter().filter_map(|it| it.size).sum(),
        unfinished,
        ..Scrubbed::default()
    };
    let mut damaged = check_all(places, subjects, |done| progress(done, report.bytes)).await;
    if !damaged.is_empty() {
        tokio::time::sleep(SECOND_LOOK).await;
        damaged = confirm(places, damaged).await?;
    }
    if options.mend {
        let (readable, lost) = damaged.into_iter().partition(|(_, it)| it.unreadable.is_none());
        damaged = readable;
        report.failures = places.mend(&damaged).await;
        note_mended(places, &mut damaged).await?;
        damaged.extend::<Damaged<P>>(lost);
    }
    report.damage = damaged.into_iter().map(|(_, damage)| damage).collect();
    report.damage.sort_by(|a, b| (&a.name, a.earlier_version).cmp(&(&b.name, b.earlier_version)));
    report.failures.sort();
    report.failures.dedup();
    if options.sweep {
        (report.swept, report.unfinished) = places.sweep().await?;
    }
    report.down = places.context().rounds.down();
    Ok(report)
}

/// Returns the subjects that are damaged.
async fn check_all<P: Inspection>(
    places: &P,
    subjects: Vec<Subject<P::Detail>>,
    progress: impl Fn(u64),
) -> Damaged<P> {
    let check = async |subject: Subject<P::Detail>| {
        let mut damage = places.check(&subject.detail).await;
        damage.blame |= subject.blame;
        damage.earlier_version = subject.key.1.filter(|_| !subject.is_current).map(|it| it.number);
        (subject, damage)
    };
    let mut checking = stream::iter(subjects).map(check).buffer_unordered(AT_ONCE);
    let (mut damaged, mut done) = (Vec::new(), 0);
    while let Some((subject, damage)) = checking.next().await {
        done += subject.size.unwrap_or(0);
        progress(done);
        damaged.extend((!damage.is_none()).then_some((subject, damage)));
    }
    damaged
}

/// The subjects of `damaged` as they are listed now. A subject that was replaced or pruned is `None`.
async fn look_again<P: Inspection>(
    places: &P,
    damaged: &Damaged<P>,
) -> Result<impl Iterator<Item = Option<Subject<P::Detail>>> + use<P>, StoreError> {
    let subjects = if damaged.is_empty() { Vec::new() } else { places.inventory().await?.0 };
    let mut listed: HashMap<_, _> = subjects.into_iter().map(|it| (it.key, it)).collect();
    Ok(damaged.iter().map(|(it, _)| listed.remove(&it.key)).collect::<Vec<_>>().into_iter())
}

/// Checks again whatever a write or a prune beside the scrub may have made look damaged.
async fn confirm<P: Inspection>(
    places: &P,
    suspected: Damaged<P>,
) -> Result<Damaged<P>, StoreError> {
    let (mut certain, mut unsteady) = (Vec::new(), Vec::new());
    for (later, (earlier, damage)) in look_again(places, &suspected).await?.zip(suspected) {
        let Some(later) = later else { continue };
        let is_steady = (later.blame, later.is_current) == (earlier.blame, earlier.is_current)
            && damage.unreadable.is_none()
            && damage.blame.stale.is_subset(later.blame.stale);
        if is_steady { certain.push((later, damage)) } else { unsteady.push(later) }
    }
    let checked = check_all(places, unsteady, drop).await;
    let still_listed = look_again(places, &checked).await?.zip(checked);
    certain.extend(still_listed.filter_map(|(later, (_, damage))| Some((later?, damage))));
    Ok(certain)
}

/// Marks damage as mended only after reading the subject again, since a place's word is not taken.
async fn note_mended<P: Inspection>(
    places: &P,
    damaged: &mut Damaged<P>,
) -> Result<(), StoreError> {
    let later: Vec<_> = look_again(places, damaged).await?.flatten().collect();
    let mut checked: HashMap<_, _> = later.iter().map(|it| (it.key, Some(it.answered))).collect();
    checked.extend(check_all(places, later, drop).await.into_iter().map(|(it, _)| (it.key, None)));
    let prompt = places.context().rounds.prompt();
    for (subject, damage) in damaged {
        let is_checked = |answered| damage.nodes().is_subset(answered & prompt);
        damage.mended = checked.get(&subject.key).is_none_or(|sound| sound.is_some_and(is_checked));
    }
    Ok(())
}
