// Package cache bounds the memory that decoded blocks take, by CLOCK eviction.
//
// The owner of a block keeps its Slot, so a hit is one atomic load and needs no
// hashing or lock. A late insert probes a filter in every segment, which makes
// that cost count.
package cache

import (
	"math"
	"sync"
	"sync/atomic"
)

// Cache is a budget of bytes shared by slots.
type Cache struct {
	capacity int64
	used     atomic.Int64
	misses   atomic.Int64

	mu    sync.Mutex
	queue []resident // the oldest first
}

type resident struct {
	slot  interface{ evict() bool }
	bytes int64
}

// New returns a cache that holds about so many bytes.
func New(capacity int64) *Cache { return &Cache{capacity: capacity} }

// Unbounded returns a cache for blocks that stay as long as their owner does.
func Unbounded() *Cache { return New(math.MaxInt64) }

// Bytes returns the size of what is cached.
func (c *Cache) Bytes() int64 { return c.used.Load() }

// Misses returns the number of blocks that had to be loaded.
func (c *Cache) Misses() int64 { return c.misses.Load() }

// Slot holds one block while it is cached. The zero value is empty.
type Slot[T any] struct {
	value atomic.Pointer[T]
	hit   atomic.Bool
}

// Get returns the block, or nil.
func (s *Slot[T]) Get() *T {
	v := s.value.Load()
	if v != nil && !s.hit.Load() {
		s.hit.Store(true)
	}
	return v
}

// evict empties the slot, unless it was hit since the last attempt.
func (s *Slot[T]) evict() bool {
	if s.hit.Swap(false) {
		return false
	}
	s.value.Store(nil)
	return true
}

// Put fills the slot, and evicts others to make room.
func (s *Slot[T]) Put(c *Cache, v *T, bytes int) {
	c.misses.Add(1)
	c.mu.Lock()
	defer c.mu.Unlock()
	if !s.value.CompareAndSwap(nil, v) {
		return
	}
	used := c.used.Load() + int64(bytes)
	// Readers may keep hitting, so two turns of the clock are the limit.
	for turns := 2 * len(c.queue); used > c.capacity && len(c.queue) > 0 && turns > 0; turns-- {
		oldest := c.queue[0]
		c.queue[0] = resident{}
		c.queue = c.queue[1:]
		if oldest.slot.evict() {
			used -= oldest.bytes
		} else {
			c.queue = append(c.queue, oldest)
		}
	}
	c.queue = append(c.queue, resident{s, int64(bytes)})
	c.used.Store(used)
}
