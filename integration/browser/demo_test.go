//go:build browser

package browser

import (
	"bufio"
	"flag"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

var screenshots = flag.String("screenshots", "", "save pictures of the console in this `directory`, an absolute path")

func (b *tab) screenshot(name string) {
	b.t.Helper()
	if *screenshots != "" {
		cluster.Must(b.t, os.WriteFile(filepath.Join(*screenshots, name+".png"), run(b, chromedp.CaptureScreenshot()), 0o644))
	}
}

// startDemo runs `tidelog dev --demo`, and returns the link that it prints.
func startDemo(t *testing.T) (link *url.URL) {
	dev := cluster.Command(t.Context(), cluster.Binary(t), "dev", "--demo", "--addr", "127.0.0.1:0", "--data-dir", t.TempDir())
	dev.Stderr = t.Output()
	out, err := dev.StdoutPipe()
	cluster.Must(t, err)
	cluster.Must(t, dev.Start())
	t.Cleanup(func() { _ = dev.Wait() }) // the test's context has killed it
	lines := bufio.NewScanner(out)
	for lines.Scan() {
		if text := strings.TrimSpace(lines.Text()); strings.HasPrefix(text, "http://") {
			link, err = url.Parse(text)
			cluster.Must(t, err)
			return link
		}
	}
	t.Fatal("the demo printed no link")
	return nil
}

func TestTheDemoFitsWideAndNarrowScreensInLightAndDark(t *testing.T) {
	link := startDemo(t)
	demoLog := "#" + link.EscapedFragment()
	b := openConsole(t, link.Host, demoLog)
	b.see("h1", "demo/web/access")
	b.see("tr.fresh", "203.0.113.")

	backgrounds := map[string]bool{}
	for _, scheme := range []string{"light", "dark"} {
		_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
			Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
		})
		cluster.Must(t, err)
		for screen, width := range map[string]int64{"wide": 1280, "narrow": 375} {
			b.do(chromedp.EmulateViewport(width, 800))
			for _, view := range []struct{ name, place, selector, text string }{
				{"keys", "#/logs", ".keys a", "demo/deploys"},
				{"transactions", "#/transactions", ".changes", "demo/web/access"},
				{"log", demoLog, ".value", "203.0.113."},
				{"cluster", "#/cluster", ".members", "healthy"},
			} {
				b.goTo(view.place)
				b.see(view.selector, view.text)
				b.seeExactly("button.live:not(.connected)")
				name := view.name + "-" + screen + "-" + scheme
				if eval[bool](b, `[...document.querySelectorAll("html, main, .pane, .card")].some((e) => e.scrollWidth > e.clientWidth + 1)`) {
					t.Errorf("%s is wider than its screen", name)
				}
				b.screenshot(name)
			}
		}
		backgrounds[eval[string](b, `getComputedStyle(document.body).backgroundColor`)] = true
	}
	if len(backgrounds) != 2 {
		t.Errorf("light and dark share the background %v", backgrounds)
	}
}
