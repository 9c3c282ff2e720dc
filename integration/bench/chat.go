package main

import (
	"fmt"
	"math"
	"slices"
	"sort"
	"strconv"
	"time"
)

const (
	day        = 24 * time.Hour
	chatPeriod = 90 * day
	roomSeed   = 1
)

// A chat is one series whose entries each go to a random log, called a room. The
// series goes on past its period, which gives new posts their contents.
type chat struct {
	all            series
	rooms, entries int
	// Room r has the positions byRoom[starts[r]:starts[r+1]], in order.
	byRoom, starts []int32
}

func newChat(values [][]byte, rooms, entries int) (*chat, error) {
	const maxEntries = math.MaxInt32 / 2 // leaves room for posts
	if entries > maxEntries {
		return nil, fmt.Errorf("%d entries are too many: the limit is %d", entries, maxEntries)
	}
	step := uint64(chatPeriod.Milliseconds()) / uint64(entries)
	c := chat{all: series{values: values, start: epochMillis, step: step, jittered: true}, rooms: rooms}
	return c.extended(entries), nil
}

// extended returns the chat as it is after so many more entries.
func (c *chat) extended(more int) *chat {
	next := &chat{all: c.all, rooms: c.rooms, entries: c.entries + more}
	next.starts = make([]int32, next.rooms+1)
	for i := range next.entries {
		next.starts[next.roomOf(i)+1]++
	}
	for room := range next.rooms {
		next.starts[room+1] += next.starts[room]
	}
	next.byRoom = make([]int32, next.entries)
	free := slices.Clone(next.starts)
	for i := range next.entries {
		room := next.roomOf(i)
		next.byRoom[free[room]] = int32(i)
		free[room]++
	}
	return next
}

func (c *chat) roomOf(position int) int { return int(randomAt(roomSeed, position) % uint64(c.rooms)) }

func roomKey(room int) string { return "room:" + strconv.Itoa(room) }

// A message is an entry with the key of its room.
type message struct {
	key string
	entry
}

func (c *chat) message(position int) message {
	return message{roomKey(c.roomOf(position)), c.all.entry(position)}
}

// room returns the contents of a room, and the number of its entries.
func (c *chat) room(room int) (log series, size int) {
	log = c.all
	log.key = roomKey(room)
	log.subset = c.byRoom[c.starts[room]:c.starts[room+1]]
	return log, len(log.subset)
}

// countSince returns how many of a room's entries have a timestamp of at least from.
func (c *chat) countSince(room int, from uint64) int {
	log, size := c.room(room)
	return size - sort.Search(size, func(i int) bool { return log.timestamp(i) >= from })
}
