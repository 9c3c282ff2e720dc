package display

import (
	"io"
	"os"
	"strings"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

// IsTerminal reports whether a standard stream is a terminal.
func IsTerminal[S any](stream S) bool {
	file, ok := any(stream).(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// Width returns how many columns w has, or 80 if it is not a terminal.
func Width(w io.Writer) int {
	if file, ok := w.(*os.File); ok {
		if columns, _, err := term.GetSize(int(file.Fd())); err == nil && columns > 0 {
			return columns
		}
	}
	return 80
}

// Bar draws n as a share of the width that most would fill. Only 0 draws nothing.
func Bar(n, most int64, width int) string {
	if n <= 0 {
		return ""
	}
	eighths := max(1, int(float64(n)/float64(most)*float64(8*width)))
	return strings.Repeat("█", eighths/8) + []string{"", "▏", "▎", "▍", "▌", "▋", "▊", "▉"}[eighths%8]
}

// Progress shows how many bytes are done, if its output is a terminal. A
// terminal that cannot be drawn on is no reason to fail, so it has no errors.
type Progress struct {
	bar *progressbar.ProgressBar // nil off a terminal
}

// NewProgress returns a Progress that must be cleared. The total is -1 if unknown.
func NewProgress(w io.Writer, label string, totalBytes int64) Progress {
	if !IsTerminal(w) || totalBytes == 0 {
		return Progress{}
	}
	return Progress{progressbar.NewOptions64(totalBytes,
		progressbar.OptionSetWriter(w),
		progressbar.OptionSetDescription(label),
		progressbar.OptionShowBytes(true),
		progressbar.OptionUseIECUnits(true),
		progressbar.OptionShowCount(),
		progressbar.OptionSetWidth(20),
		progressbar.OptionSetRenderBlankState(true),
		progressbar.OptionThrottle(100*time.Millisecond),
		progressbar.OptionSetSpinnerChangeInterval(0), // Or a goroutine draws on after Clear.
		progressbar.OptionClearOnFinish(),
	)}
}

// Set moves the bar.
func (p Progress) Set(doneBytes int64) {
	if p.bar != nil {
		_ = p.bar.Set64(doneBytes)
	}
}

// Clear frees the line for other output, until the next Set.
func (p Progress) Clear() {
	if p.bar != nil {
		_ = p.bar.Clear()
	}
}
