// Package broadcast tells any number of goroutines that something has changed.
package broadcast

import "sync"

// Signal is a condition variable that a select can wait on. The zero value is ready.
type Signal struct {
	mu   sync.Mutex
	next chan struct{}
}

// Next returns a channel that the next Notify closes. Call it before looking at
// the condition, or a change in between is missed.
func (s *Signal) Next() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.next == nil {
		s.next = make(chan struct{})
	}
	return s.next
}

// Notify wakes all who wait.
func (s *Signal) Notify() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.next != nil {
		close(s.next)
		s.next = nil
	}
}

// Await waits until the condition holds, and reports false if stop closes first.
func (s *Signal) Await(stop <-chan struct{}, holds func() bool) bool {
	for !holds() {
		changed := s.Next()
		if holds() {
			break
		}
		select {
		case <-changed:
		case <-stop:
			return false
		}
	}
	return true
}
