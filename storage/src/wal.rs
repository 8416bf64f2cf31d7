//! Telling a write-ahead log that is damaged from one whose last write was cut short.
//!
//! SQLite takes both alike: it keeps the commits before the first bad frame, and says nothing of the rest.
//! The layout is that of <https://sqlite.org/fileformat.html#the_write_ahead_log>.

const HEADER: usize = 32;
const FRAME_HEADER: usize = 24;
/// With its last bit set, the checksums read big-endian words.
const MAGIC: u32 = 0x377f_0682;

type Checksum = [u32; 2];

fn number(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

/// The checksum at the end of the log's header or of a frame's.
fn stored(header: &[u8]) -> Checksum {
    [number(header, header.len() - 8), number(header, header.len() - 4)]
}

/// s₀ ← s₀ + x₀ + s₁ and s₁ ← s₁ + x₁ + s₀, for each two words.
fn checksum(from: Checksum, bytes: &[u8], is_big_endian: bool) -> Checksum {
    let word = |pair: &[u8], at| {
        if is_big_endian { number(pair, at) } else { number(pair, at).swap_bytes() }
    };
    bytes.chunks_exact(8).fold(from, |[first, second], pair| {
        let first = first.wrapping_add(word(pair, 0)).wrapping_add(second);
        [first, second.wrapping_add(word(pair, 4)).wrapping_add(first)]
    })
}

/// How many bytes are intact, if commits after them are lost.
///
/// A write begins only once the commit before it is on the disk. So a bad frame is damage if some later
/// frame carries on from a commit. One in the last commit cannot be told from a crash.
pub(crate) fn damage(log: &[u8]) -> Option<usize> {
    let (header, frames) = log.split_at_checked(HEADER).filter(|(_, frames)| !frames.is_empty())?;
    let (is_big_endian, page) = (number(header, 0) & 1 == 1, number(header, 8) as usize);
    if number(header, 0) & !1 != MAGIC
        || checksum([0; 2], &header[..24], is_big_endian) != stored(header)
    {
        // A crash may leave a new file with room, and nothing in it.
        return header.iter().any(|&byte| byte != 0).then_some(0);
    }
    // What the next frame may carry on from: the last checksum as it is stored, or as it should have been.
    let (mut origins, mut follows_commit, mut intact) = ([stored(header); 2], false, None);
    for (index, frame) in frames.chunks_exact(FRAME_HEADER + page).enumerate() {
        let (own, content) = frame.split_at(FRAME_HEADER);
        let sum = |from| checksum(checksum(from, &own[..8], is_big_endian), content, is_big_endian);
        let expected = sum(origins[0]);
        // Frames from before the log last began anew have other salts.
        let is_sound = own[8..16] == header[16..24]
            && (expected == stored(own) || sum(origins[1]) == stored(own));
        if is_sound && follows_commit && intact.is_some() {
            return intact;
        }
        intact = intact.or((!is_sound).then_some(HEADER + index * frame.len()));
        (origins, follows_commit) = ([stored(own), expected], number(own, 4) != 0);
    }
    None
}
