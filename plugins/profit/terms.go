package profit

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hypha-host/hypha/sdk"
)

// terms are when the owner lends, and to whom. The zero value sets no limit.
type terms struct {
	Hours     hours    `json:"hours"`
	Idle      duration `json:"idle"`
	Allow     []string `json:"allow"`
	CoreHours float64  `json:"core_hours_a_day"`
}

// objection says why a scheduler may not use the worker now, or returns "".
func (t terms) objection(w sdk.Worker, id, name string) string {
	named := func(entry string) bool { return entry == id || name != "" && strings.EqualFold(entry, name) }
	switch {
	case t.Allow != nil && !slices.ContainsFunc(t.Allow, named):
		return "lends only to the schedulers that its owner has listed"
	case !t.Hours.contain(w.Now):
		return "lends only during " + t.Hours.text + ", its own time"
	case w.Quiet < t.Idle.Duration:
		return fmt.Sprintf("lends only once its owner has left it idle for %v", t.Idle)
	case t.CoreHours > 0 && w.Lent != nil && w.Lent.Use[id].Today >= t.CoreHours:
		return fmt.Sprintf("lends a scheduler at most %g core-hours a day", t.CoreHours)
	}
	return ""
}

const minutesADay = 24 * 60

// hours are a part of each day, which may span midnight.
type hours struct {
	text        string
	from, until int // minutes
}

func (h *hours) UnmarshalText(text []byte) error {
	h.text = string(text)
	first, second, _ := strings.Cut(strings.ReplaceAll(h.text, "–", "-"), "-")
	var early, late error
	h.from, early = minuteOf(first)
	h.until, late = minuteOf(second)
	if errors.Join(early, late) != nil || h.from == h.until {
		return fmt.Errorf(`hours: %q is not two different times of day, such as "22:00-07:00"`, text)
	}
	return nil
}

func minuteOf(clock string) (int, error) {
	if clock = strings.TrimSpace(clock); clock == "24:00" {
		return minutesADay, nil
	}
	t, err := time.Parse("15:04", clock)
	return 60*t.Hour() + t.Minute(), err
}

func (h hours) contain(t time.Time) bool {
	minute := 60*t.Hour() + t.Minute()
	if h.from < h.until {
		return minute >= h.from && minute < h.until
	}
	return minute >= h.from || minute < h.until
}

type duration struct{ time.Duration }

// UnmarshalJSON takes a number too, since zero needs no unit.
func (d *duration) UnmarshalJSON(text []byte) (err error) {
	written, unit := strings.ReplaceAll(strings.Trim(string(text), `"`), " ", ""), time.Duration(1)
	if days, ok := strings.CutSuffix(written, "d"); ok {
		written, unit = days+"h", 24
	}
	d.Duration, err = time.ParseDuration(written)
	if d.Duration *= unit; err != nil || d.Duration < 0 {
		return fmt.Errorf(`idle: %s is not a duration, such as "10m"`, text)
	}
	return nil
}
