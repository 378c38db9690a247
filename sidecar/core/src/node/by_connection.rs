//! A map from connections, which are looked up for every frame and seldom come or go.

use super::ConnectionId;

/// In the order of the ids. They lie apart from the values, so that a search reads few cache lines.
#[derive(Debug)]
pub struct ByConnection<T> {
    ids: Vec<ConnectionId>,
    values: Vec<T>,
}

impl<T> Default for ByConnection<T> {
    fn default() -> Self {
        Self { ids: Vec::new(), values: Vec::new() }
    }
}

impl<T> ByConnection<T> {
    #[inline]
    fn index(&self, id: ConnectionId) -> usize {
        // A few peers are the common case, and passing over them is quicker than halving.
        const FEW: usize = 8;
        if self.ids.len() <= FEW {
            self.ids.iter().take_while(|other| other.0 < id.0).count()
        } else {
            self.ids.partition_point(|other| other.0 < id.0)
        }
    }

    #[inline]
    fn find(&self, id: ConnectionId) -> Option<usize> {
        Some(self.index(id)).filter(|index| self.ids.get(*index) == Some(&id))
    }

    #[inline]
    pub fn get(&self, id: ConnectionId) -> Option<&T> {
        self.values.get(self.find(id)?)
    }

    #[inline]
    pub fn get_mut(&mut self, id: ConnectionId) -> Option<&mut T> {
        self.find(id).and_then(|index| self.values.get_mut(index))
    }

    /// Ids are never reused, so this one is not here yet.
    pub fn insert(&mut self, id: ConnectionId, value: T) {
        let index = self.index(id);
        self.ids.insert(index, id);
        self.values.insert(index, value);
    }

    pub fn remove(&mut self, id: ConnectionId) -> Option<T> {
        let index = self.find(id)?;
        self.ids.remove(index);
        Some(self.values.remove(index))
    }

    pub fn ids(&self) -> &[ConnectionId] {
        &self.ids
    }

    pub fn values(&self) -> std::slice::Iter<'_, T> {
        self.values.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (ConnectionId, &mut T)> {
        self.ids.iter().copied().zip(&mut self.values)
    }

    pub fn values_mut(&mut self) -> std::slice::IterMut<'_, T> {
        self.values.iter_mut()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_agrees_with_an_ordered_map_while_it_grows_and_shrinks() {
        let (mut map, mut model) = (ByConnection::default(), BTreeMap::new());
        // Each id comes twice, out of order: it is inserted, and then removed.
        for (step, id) in (0..62).map(|step| (step, ConnectionId(step * 7 % 31))) {
            let removed = model.remove(&id);
            assert_eq!(map.remove(id), removed);
            if removed.is_none() {
                map.insert(id, step);
                model.insert(id, step);
            }
            assert!(map.values().eq(model.values()));
            assert!((0..32).map(ConnectionId).all(|id| map.get(id) == model.get(&id)));
        }
    }
}
