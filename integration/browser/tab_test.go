//go:build browser

package browser

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	cdplog "github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

func TestMain(m *testing.M) {
	// The server is built from the main module, with the versions that it requires.
	if err := os.Chdir("../.."); err != nil {
		panic(err)
	}
	cluster.Main(m)
}

// tab is a browser with one page.
type tab struct {
	t   *testing.T
	ctx context.Context

	mu sync.Mutex
	// requests are the URLs that the page has asked for. pageErrors are its
	// exceptions, and what its security policy has had to stop.
	requests, pageErrors []string
}

// newTab starts a browser that resolves no names, and ends with the test.
func newTab(t *testing.T) *tab {
	t.Helper()
	// The defaults turn background networking off, and the sandbox only for root.
	options := append(slices.Clone(chromedp.DefaultExecAllocatorOptions[:]),
		chromedp.DisableGPU, chromedp.Flag("disable-component-update", true), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"), chromedp.Flag("disable-lcd-text", true))
	browser, stop := chromedp.NewExecAllocator(context.Background(), options...)
	t.Cleanup(stop)
	b := &tab{t: t}
	ctx, closeTab := chromedp.NewContext(browser, chromedp.WithListener(b.recordEvent))
	t.Cleanup(closeTab)
	b.ctx = ctx
	cluster.Must(t, chromedp.Do(ctx, chromedp.EmulateViewport(1280, 800)))
	return b
}

// openConsole opens a node's console at a place such as "#/cluster". The test fails
// if the page ever throws, or asks anyone but that node for anything.
func openConsole(t *testing.T, httpAddr, place string) *tab {
	t.Helper()
	b := newTab(t)
	origin := "http://" + httpAddr + "/"
	t.Cleanup(func() {
		requests, pageErrors := b.seen()
		if !slices.Contains(requests, origin+"v1/status") {
			t.Errorf("the record of requests lacks the page's own: %q", requests)
		}
		for _, url := range requests {
			if !strings.HasPrefix(url, origin) {
				t.Errorf("the page asked for %s", url)
			}
		}
		for _, pageError := range pageErrors {
			t.Errorf("the page complained: %s", pageError)
		}
	})
	b.do(chromedp.Navigate(origin + place))
	return b
}

func (b *tab) recordEvent(event any) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch e := event.(type) {
	case *network.EventRequestWillBeSent:
		b.requests = append(b.requests, e.Request.URL)
	case *runtime.EventExceptionThrown:
		b.pageErrors = append(b.pageErrors, (&chromedp.ExceptionError{ExceptionDetails: e.ExceptionDetails}).Error())
	case *cdplog.EventEntryAdded:
		if e.Entry.Source == "security" {
			b.pageErrors = append(b.pageErrors, e.Entry.Text)
		}
	}
}

func (b *tab) seen() (requests, pageErrors []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.requests), slices.Clone(b.pageErrors)
}

func run[T any](b *tab, action chromedp.Action[T]) T {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, cluster.Patience)
	defer cancel()
	result, err := chromedp.Run(ctx, action)
	cluster.Must(b.t, err)
	return result
}

func (b *tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	run(b, chromedp.Steps(steps...))
}

// eval returns the value of an expression, whose arguments fmt puts in.
func eval[T any](b *tab, format string, args ...any) T {
	b.t.Helper()
	return run(b, chromedp.Evaluate[T](fmt.Sprintf(format, args...), chromedp.EvalAwaitPromise))
}

const visibleElements = `[...document.querySelectorAll(%q)].filter((e) => e.checkVisibility())`

// texts returns what a user can read in each element that matches.
func (b *tab) texts(selector string) []string {
	b.t.Helper()
	return eval[[]string](b, visibleElements+`.map((e) => e.innerText)`, selector)
}

func (b *tab) await(selector, wanted string, check func(texts []string) bool) {
	b.t.Helper()
	cluster.Eventually(b.t, selector+" to show "+wanted, func() error {
		if texts := b.texts(selector); !check(texts) {
			return fmt.Errorf("it shows %.300q, and the page %.1500q", texts, b.texts("body"))
		}
		return nil
	})
}

// see waits until an element that matches holds the text.
func (b *tab) see(selector, text string) {
	b.t.Helper()
	b.await(selector, strconv.Quote(text), func(texts []string) bool {
		return slices.ContainsFunc(texts, func(shown string) bool { return strings.Contains(shown, text) })
	})
}

// seeExactly waits until the elements that match have just these texts.
func (b *tab) seeExactly(selector string, want ...string) {
	b.t.Helper()
	b.await(selector, fmt.Sprintf("%.300q", want), func(texts []string) bool { return slices.Equal(texts, want) })
}

type box struct {
	X      float64 `json:"x"`
	Y      float64 `json:"y"`
	Width  float64 `json:"width"`
	Height float64 `json:"height"`
}

// find waits for an element that matches and holds the text, and scrolls to it.
func (b *tab) find(selector, text string) (found box) {
	b.t.Helper()
	cluster.Eventually(b.t, fmt.Sprintf("%s with %q", selector, text), func() error {
		boxes := eval[[]box](b, visibleElements+`.filter((e) => !e.disabled && e.innerText.includes(%q)).slice(0, 1)
			.map((e) => (e.scrollIntoView({block: "nearest"}), e.getBoundingClientRect().toJSON()))`, selector, text)
		if len(boxes) == 0 {
			return fmt.Errorf("the page shows %.1500q", b.texts("body"))
		}
		found = boxes[0]
		return nil
	})
	return found
}

func (b *tab) click(selector, text string) {
	b.t.Helper()
	at := b.find(selector, text)
	b.do(chromedp.MouseClickXY(at.X+at.Width/2, at.Y+at.Height/2))
}

// drag drags across an element, between two shares of its width.
func (b *tab) drag(selector string, from, to float64) {
	b.t.Helper()
	at := b.find(selector, "")
	y := at.Y + at.Height/2
	b.do(chromedp.DragAndDropXY(at.X+from*at.Width, y, at.X+to*at.Width, y))
}

func (b *tab) typeInto(selector, keys string) {
	b.t.Helper()
	b.click(selector, "")
	eval[bool](b, `(document.activeElement.select(), true)`)
	b.do(chromedp.KeyEvent(keys))
}

func (b *tab) goTo(place string) {
	b.t.Helper()
	eval[string](b, `location.hash = %q`, place)
}
