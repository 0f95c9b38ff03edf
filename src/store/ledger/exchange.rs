//! Brings the entries and Redis into agreement. It reads only the posts since the last time, unless it has lost track.

use std::collections::HashSet;

use parking_lot::Mutex;

use super::entries::Entries;
use super::entry::{Entry, Key, Kind};
use super::mirror::Mirror;
use crate::identity::clients::Fingerprint;
use crate::store::Unavailable;
use crate::store::redis::{Board, Mark, Post, Posting};

const ENTRIES_IN_A_POST: usize = 500;
/// In one exchange. Further behind than this, it is cheaper to read everything.
const MAX_POSTS: usize = 256;
/// Every so many exchanges the entries' life is extended, which also shows if Redis has evicted them.
const RENEW_EVERY: u64 = 25;

/// What this process knows of Redis. It changes only between awaits, so an exchange may be cancelled at any of them.
#[derive(Default)]
pub struct Exchange {
    /// Every post up to this mark is merged.
    seen: Option<Mark>,
    mirror: Mirror,
    /// Subjects on which the mirror may disagree with the entries.
    unmirrored: HashSet<Fingerprint>,
    rounds: u64,
}

impl Exchange {
    pub async fn run(&mut self, board: &Board<'_>, entries: &Mutex<Entries>, now: u64) -> Result<(), Unavailable> {
        self.rounds += 1;
        if self.rounds.is_multiple_of(RENEW_EVERY) && entries.lock().count() > 0 && !board.renew().await? {
            self.seen = None;
        }
        for _ in 0..MAX_POSTS {
            let mark = self.catch_up(board, entries, now).await?;
            let Some((post, keys)) = self.compose(&mut entries.lock(), now) else { return Ok(()) };
            match board.post(&mark, &post).await? {
                Posting::Overtaken => {}
                Posting::Added => self.acknowledge(post, &keys, &mut entries.lock(), now),
                Posting::AddedToNothing => self.seen = None,
            }
        }
        Err(Unavailable)
    }

    /// Posts what `compose` gives, and takes it in only once Redis has it. `compose` sees everything that was posted
    /// before, and the result is `false` if it declines.
    pub async fn commit(
        &mut self,
        board: &Board<'_>,
        entries: &Mutex<Entries>,
        compose: impl Fn(&Entries) -> Option<Vec<(Key, Entry)>>,
        now: u64,
    ) -> Result<bool, Unavailable> {
        for _ in 0..MAX_POSTS {
            let mark = self.catch_up(board, entries, now).await?;
            let Some(words) = compose(&entries.lock()) else { return Ok(false) };
            let mut post = Post::new();
            post.entries.extend(words.iter().map(|(key, entry)| (key.field(), entry.encode(*key))));
            let posting = board.post(&mark, &post).await?;
            if !matches!(posting, Posting::Overtaken) {
                self.take_in(post, &mut entries.lock(), now);
                self.seen.take_if(|_| matches!(posting, Posting::AddedToNothing));
                return Ok(true);
            }
        }
        Err(Unavailable)
    }

    async fn catch_up(&mut self, board: &Board<'_>, entries: &Mutex<Entries>, now: u64) -> Result<Mark, Unavailable> {
        let mark = board.mark().await?;
        if entries.lock().unposted.is_none() {
            self.seen = None;
        }
        for _ in 0..MAX_POSTS {
            let Some(seen) = &self.seen else { break };
            if *seen == mark {
                return Ok(mark);
            }
            let Some(post) = board.post_after(seen).await? else { break };
            self.take_in(post, &mut entries.lock(), now);
        }
        let everything = board.read_all(mark.clone()).await?;
        let entries = &mut *entries.lock();
        entries.unposted = Some(entries.all().map(|(key, _)| key).collect());
        self.mirror = Mirror::default();
        self.take_in(everything, entries, now);
        let refusing = Kind::REFUSING.into_iter().flat_map(|kind| entries.of_kind(kind));
        self.unmirrored = refusing.map(|(key, _)| key.subject).chain(self.mirror.subjects()).collect();
        Ok(mark)
    }

    fn take_in(&mut self, post: Post, entries: &mut Entries, now: u64) {
        for (key, entry) in post.entries.iter().filter_map(|(_, line)| Entry::decode(line.as_bytes())) {
            entries.merge_posted(key, entry, now);
        }
        for (field, value) in &post.blocks {
            self.mirror.note(field, value.as_bytes(), entries);
        }
        self.seen = Some(post.mark);
    }

    /// The next post and the keys in it, or `None` if Redis lacks nothing.
    fn compose(&mut self, entries: &mut Entries, now: u64) -> Option<(Post, Vec<Key>)> {
        let keys: Vec<Key> = entries.unposted.as_ref()?.iter().take(ENTRIES_IN_A_POST).copied().collect();
        self.unmirrored.extend(keys.iter().filter(|key| Kind::REFUSING.contains(&key.kind)).map(|key| key.subject));
        let mut post = Post::new();
        for key in &keys {
            post.entries.push((key.field(), entries.get(*key).map(|entry| entry.encode(*key)).unwrap_or_default()));
        }
        self.unmirrored.retain(|subject| {
            if post.blocks.len() == ENTRIES_IN_A_POST {
                return true;
            }
            let Some(value) = self.mirror.correction(*subject, entries, now) else { return false };
            post.blocks.push((subject.to_string(), value));
            true
        });
        // Without a mark, a later loss of Redis's data would look like no change.
        let needs_mark = self.seen.as_ref().is_some_and(Mark::is_empty) && entries.count() > 0;
        (needs_mark || !post.entries.is_empty() || !post.blocks.is_empty()).then_some((post, keys))
    }

    fn acknowledge(&mut self, post: Post, keys: &[Key], entries: &mut Entries, now: u64) {
        if let Some(unposted) = &mut entries.unposted {
            keys.iter().for_each(|key| _ = unposted.remove(key));
            // A set keeps its room, and walking it would cost as much as when it was fullest.
            unposted.shrink_to(2 * unposted.len());
        }
        // An entry that has changed since it was composed is found to be above the post's, and is noted again.
        self.take_in(post, entries, now);
        self.unmirrored.shrink_to(2 * self.unmirrored.len());
    }
}
