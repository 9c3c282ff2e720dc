package web

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"testing"

	"golang.org/x/sync/semaphore"

	"github.com/tidelogdb/tidelog/fsm"
)

func TestASmallBodyIsReadWhenTheBudgetIsSpent(t *testing.T) {
	read := func(size int) *fsm.Error {
		request := httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/", bytes.NewReader(make([]byte, size)))
		_, refusal := (&meteredBody{request: request, budget: semaphore.NewWeighted(0)}).all()
		return refusal
	}
	small := read(freeBodyBytes)
	large := read(freeBodyBytes + 1)
	if small != nil || large == nil || large.Code != fsm.TryAgain {
		t.Errorf("a small body got %v, and a larger one %v", small, large)
	}
}
