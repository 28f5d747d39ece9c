//! Tables of which a copy costs next to nothing.
//!
//! Rows are kept in chunks that copies share, and a chunk is copied when it is first changed. So a
//! search or a snapshot can take a million rows to another thread without holding the state's lock
//! for long. Growing never moves rows either.

use std::marker::PhantomData;
use std::ops::{Index, IndexMut};

// Unlike the standard `Arc`, this one finds out that it is not shared without an atomic write.
use triomphe::Arc;

const CHUNK_ROWS: usize = 256;

/// The number of a row. [`id_type`](crate::id_type) declares one.
pub trait Id: Copy + From<u32> + Into<u32> {}

/// Declares a type for the ids of one table.
#[macro_export]
macro_rules! id_type {
    ($(#[$attribute:meta])* $visibility:vis struct $name:ident;) => {
        $(#[$attribute])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        $visibility struct $name(u32);

        impl From<u32> for $name {
            fn from(number: u32) -> Self {
                Self(number)
            }
        }

        impl From<$name> for u32 {
            fn from(id: $name) -> Self {
                id.0
            }
        }

        impl $crate::table::Id for $name {}
    };
}

/// Rows under ids that the owner chooses. The ids should be small, as those of a [`Table`] are.
#[derive(Clone, Debug)]
pub struct Rows<I, T> {
    chunks: Vec<Arc<Vec<Option<T>>>>,
    id: PhantomData<fn(I)>,
}

impl<I: Id, T: Clone> Rows<I, T> {
    /// The row `id`, if there is one.
    #[inline]
    pub fn get(&self, id: I) -> Option<&T> {
        let (chunk, offset) = locate(id);
        self.chunks.get(chunk)?.get(offset)?.as_ref()
    }

    /// The same, to change it.
    #[inline]
    pub fn get_mut(&mut self, id: I) -> Option<&mut T> {
        self.slot(id)?.as_mut()
    }

    /// Adds or replaces the row `id`.
    pub fn set(&mut self, id: I, row: T) {
        let (chunk, offset) = locate(id);
        if self.chunks.len() <= chunk {
            self.chunks.resize_with(chunk + 1, Arc::default);
        }
        let chunk = Arc::make_mut(&mut self.chunks[chunk]);
        if chunk.len() <= offset {
            chunk.resize_with(offset + 1, || None);
        }
        chunk[offset] = Some(row);
    }

    /// Takes out the row `id`.
    pub fn remove(&mut self, id: I) -> Option<T> {
        self.slot(id)?.take()
    }

    /// All rows, in the order of their ids.
    pub fn iter(&self) -> impl Iterator<Item = (I, &T)> {
        self.iter_from(0.into())
    }

    /// The rows from `first` on.
    pub fn iter_from(&self, first: I) -> impl Iterator<Item = (I, &T)> {
        let (first_chunk, _) = locate(first);
        let chunks = self.chunks.iter().enumerate().skip(first_chunk);
        let slots =
            chunks.flat_map(|(number, chunk)| ((number * CHUNK_ROWS) as u32..).zip(&**chunk));
        slots
            .skip_while(move |(number, _)| *number < first.into())
            .filter_map(|(number, slot)| Some((number.into(), slot.as_ref()?)))
    }

    #[inline]
    fn slot(&mut self, id: I) -> Option<&mut Option<T>> {
        let (chunk, offset) = locate(id);
        Arc::make_mut(self.chunks.get_mut(chunk)?).get_mut(offset)
    }
}

impl<I, T> Default for Rows<I, T> {
    fn default() -> Self {
        Self {
            chunks: Vec::new(),
            id: PhantomData,
        }
    }
}

impl<I: Id, T: Clone> Index<I> for Rows<I, T> {
    type Output = T;

    #[inline]
    fn index(&self, id: I) -> &T {
        self.get(id).expect("an id is forgotten with its row")
    }
}

impl<I: Id, T: Clone> IndexMut<I> for Rows<I, T> {
    #[inline]
    fn index_mut(&mut self, id: I) -> &mut T {
        self.get_mut(id).expect("an id is forgotten with its row")
    }
}

/// [`Rows`] that choose their own ids. The id of a removed row is used again.
#[derive(Debug)]
pub struct Table<I, T> {
    rows: Rows<I, T>,
    free: Vec<I>,
    len: usize,
}

impl<I: Id, T: Clone> Table<I, T> {
    /// How many rows it has.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether it has no row.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Its rows, to read or to copy.
    #[inline]
    pub fn rows(&self) -> &Rows<I, T> {
        &self.rows
    }

    /// Adds a row.
    pub fn insert(&mut self, row: T) -> I {
        let id = self.free.pop().unwrap_or((self.len as u32).into());
        self.rows.set(id, row);
        self.len += 1;
        id
    }

    /// Takes out the row `id`, which must be there.
    pub fn remove(&mut self, id: I) -> T {
        let row = self
            .rows
            .remove(id)
            .expect("an id is forgotten with its row");
        self.free.push(id);
        self.len -= 1;
        row
    }
}

impl<I, T> Default for Table<I, T> {
    fn default() -> Self {
        Self {
            rows: Rows::default(),
            free: Vec::new(),
            len: 0,
        }
    }
}

impl<I: Id, T: Clone> Index<I> for Table<I, T> {
    type Output = T;

    #[inline]
    fn index(&self, id: I) -> &T {
        &self.rows[id]
    }
}

impl<I: Id, T: Clone> IndexMut<I> for Table<I, T> {
    #[inline]
    fn index_mut(&mut self, id: I) -> &mut T {
        &mut self.rows[id]
    }
}

#[inline]
fn locate(id: impl Id) -> (usize, usize) {
    let number = id.into() as usize;
    (number / CHUNK_ROWS, number % CHUNK_ROWS)
}

#[cfg(test)]
mod tests {
    use super::*;

    crate::id_type! {
        struct TestId;
    }

    #[test]
    fn a_copy_keeps_its_rows_while_the_table_changes() {
        let mut table = Table::<TestId, usize>::default();
        let ids: Vec<_> = (0..1000).map(|n| table.insert(n)).collect();
        let copy = table.rows().clone();
        table.remove(ids[300]);
        table[ids[999]] = 0;
        assert_eq!(table.insert(7), ids[300]);

        assert!(copy.iter().map(|(_, n)| *n).eq(0..1000));
        let tail: Vec<_> = table.rows().iter_from(ids[998]).collect();
        assert_eq!(tail, [(ids[998], &998), (ids[999], &0)]);
    }
}
