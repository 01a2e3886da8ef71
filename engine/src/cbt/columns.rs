//! Lists compressed by column, in memory.
//!
//! Each word of a row is a column, stored as the differences between neighbours, in zigzag varints. A difference
//! equal to the one before is followed by how many more times it repeats. So sorted keys take a few bytes each, and
//! consecutive keys or constant values take none.

use crate::Result;
use crate::codec::{Decoder, Encode};
use crate::wb::{Lists, Row};

pub(super) struct Fragment {
    rows: usize,
    bytes: Box<[u8]>,
}

impl Fragment {
    fn memory_bytes(&self) -> usize {
        size_of::<Self>() + self.bytes.len()
    }
}

#[derive(Default)]
pub(super) struct Columns {
    /// What all fragments take.
    pub(super) memory_bytes: usize,
    scratch: Vec<u8>,
}

impl<const K: usize, const V: usize> Lists<K, V> for Columns {
    type List = Fragment;

    fn write(&mut self, rows: &[Row<K, V>]) -> Result<Fragment> {
        self.scratch.clear();
        (0..K).for_each(|word| compress(rows.iter().map(|row| row.key[word]), &mut self.scratch));
        (0..V).for_each(|word| compress(rows.iter().map(|row| row.value[word]), &mut self.scratch));
        let fragment = Fragment { rows: rows.len(), bytes: self.scratch.as_slice().into() };
        self.memory_bytes += fragment.memory_bytes();
        Ok(fragment)
    }

    fn consume(&mut self, fragment: Fragment, rows: &mut Vec<Row<K, V>>) -> Result<()> {
        self.memory_bytes -= fragment.memory_bytes();
        let start = rows.len();
        rows.resize(start + fragment.rows, Row::ZERO);
        let rows = &mut rows[start..];
        let mut decoder = Decoder::new(&fragment.bytes, "compressed buffer");
        (0..K).try_for_each(|word| expand(&mut decoder, rows.iter_mut().map(|row| &mut row.key[word])))?;
        (0..V).try_for_each(|word| expand(&mut decoder, rows.iter_mut().map(|row| &mut row.value[word])))
    }

    fn row_count(fragment: &Fragment) -> usize {
        fragment.rows
    }
}

fn compress(column: impl Iterator<Item = u64>, out: &mut Vec<u8>) {
    let mut column = column.peekable();
    let (mut previous, mut previous_step) = (0_u64, 0);
    while let Some(word) = column.next() {
        let step = word.wrapping_sub(previous);
        out.put_varint((step << 1) ^ (step.cast_signed() >> 63).cast_unsigned());
        previous = word;
        if step == previous_step {
            let mut repeats = 0;
            while let Some(word) = column.next_if_eq(&previous.wrapping_add(step)) {
                previous = word;
                repeats += 1;
            }
            out.put_varint(repeats);
        }
        previous_step = step;
    }
}

fn expand<'a>(decoder: &mut Decoder<'_>, column: impl Iterator<Item = &'a mut u64>) -> Result<()> {
    let (mut previous, mut step, mut repeats) = (0_u64, 0, 0);
    for word in column {
        if repeats > 0 {
            repeats -= 1;
        } else {
            let zigzag = decoder.varint()?;
            let next_step = (zigzag >> 1) ^ (zigzag & 1).wrapping_neg();
            repeats = if next_step == step { decoder.varint()? } else { 0 };
            step = next_step;
        }
        previous = previous.wrapping_add(step);
        *word = previous;
    }
    Ok(())
}
