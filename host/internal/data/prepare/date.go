package prepare

import (
	"slices"
	"strings"
	"time"
)

// A dateFormat is a way to write a day. A time of day may follow it.
type dateFormat struct {
	name, layout string // as strftime spells it, and as Go does
	swapped      int    // the format with day and month exchanged, or 0
	dayFirst     bool
}

// dateFormats has each month-first format before its day-first twin.
var dateFormats = func() (formats []dateFormat) {
	toLayout := strings.NewReplacer("%Y", "2006", "%y", "06", "%m", "1", "%d", "2", "%b", "Jan", "%B", "January")
	add := func(name string, swapped int, dayFirst bool) {
		formats = append(formats, dateFormat{name, toLayout.Replace(name), swapped, dayFirst})
	}
	for _, name := range []string{"%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y"} {
		add(name, 0, false)
	}
	add("%d.%m.%y", 0, false)
	for _, name := range []string{"%m/%d/%Y", "%m/%d/%y", "%m-%d-%Y"} {
		add(name, len(formats)+1, false)
		add(strings.NewReplacer("%m", "%d", "%d", "%m").Replace(name), len(formats)-1, true)
	}
	return formats
}()

// parseDate returns the time as written, whatever its zone, and the number of
// its format. It tries the likely one first.
func parseDate(text string, likely int) (when time.Time, format int, ok bool) {
	const shortest, longest = len("1/1/24"), len("September 30, 2024 12:00:00.000000000 +00:00")
	if len(text) < shortest || len(text) > longest {
		return when, 0, false
	}
	day, clock, ok := cutClock(strings.TrimSpace(text))
	if !ok || day == "" || day[len(day)-1]-'0' > 9 {
		return when, 0, false
	}
	for i := range dateFormats {
		format = (likely + i) % len(dateFormats)
		if midnight, err := time.Parse(dateFormats[format].layout, day); err == nil {
			return midnight.Add(clock), format, true
		}
	}
	return when, 0, false
}

var clockLayouts = []string{"15:04:05", "15:04:05Z07:00", "15:04", "15:04Z07:00", "15:04:05Z0700", "15:04:05Z07", "15:04:05 Z0700", "15:04:05 Z07:00", "3:04:05 PM", "3:04 PM", "15:04:05 MST"}

// cutClock parts a date from the time of day that may follow it.
func cutClock(text string) (day string, clock time.Duration, ok bool) {
	colon := strings.IndexByte(text, ':')
	if colon < 0 {
		return text, 0, true
	}
	at := strings.LastIndexAny(text[:colon], " T")
	for _, layout := range clockLayouts {
		if t, err := time.Parse(layout, strings.ToUpper(text[at+1:])); err == nil && at > 0 {
			return strings.TrimRight(text[:at], ", "), time.Duration(t.Hour()*3600+t.Minute()*60+t.Second()) * time.Second, true
		}
	}
	return "", 0, false
}

// swapDayAndMonth reads 1/2/2024 the other way. The day must be at most 12.
func swapDayAndMonth(t time.Time) time.Time {
	return time.Date(t.Year(), time.Month(t.Day()), int(t.Month()), t.Hour(), t.Minute(), t.Second(), 0, time.UTC)
}

// dateParts names the features of a date. The last is left out if no training
// row has a time of day.
var dateParts = []string{"year", "month", "day", "weekday", "hour"}

func appendDate(dst []float64, seconds int64, fromYear int, withHour bool) []float64 {
	t := time.Unix(seconds, 0).UTC()
	year, month, day := t.Date()
	dst = append(dst, float64(year-fromYear), float64(month), float64(day), float64((t.Weekday()+6)%7))
	if withHour {
		dst = append(dst, float64(t.Hour()*3600+t.Minute()*60+t.Second())/3600)
	}
	return dst
}

// formatNames lists the formats in a set, with day and month in this order.
func formatNames(set uint32, dayFirst bool) (names []string) {
	for i, f := range dateFormats {
		if f.swapped > 0 && f.dayFirst != dayFirst {
			f = dateFormats[f.swapped]
		}
		if set&(1<<i) != 0 && !slices.Contains(names, f.name) {
			names = append(names, f.name)
		}
	}
	return names
}
