package mlp

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

var (
	toLayout = strings.NewReplacer("%Y", "2006", "%y", "06", "%m", "1", "%d", "2", "%b", "Jan", "%B", "January")
	// dayAndClock passes over fractions of a second and the zone.
	dayAndClock = regexp.MustCompile(`(?i)^(.*?\d)(?:,?[ T](\d\d?):([0-5]\d)(?::([0-5]\d)(?:\.\d+)?)? ?([AP]M)? ?(?:[A-Z]{1,4}|[+-][\d:]+)?)?$`)
)

// parseDate reads a date in ISO 8601 or one of the formats, with the time as written.
func parseDate(text string, formats []string) (seconds int64, err error) {
	if m := dayAndClock.FindStringSubmatch(text); m != nil {
		number := func(i int) int64 {
			n, _ := strconv.ParseInt(m[i], 10, 64) // a part that is absent is 0
			return n
		}
		hour := number(2)
		if m[5] != "" {
			if hour %= 12; strings.EqualFold(m[5], "PM") {
				hour += 12
			}
		}
		for _, format := range slices.Concat(formats, []string{"%Y-%m-%d"}) {
			if day, err := time.Parse(toLayout.Replace(format), m[1]); err == nil && hour < 24 {
				return day.Unix() + hour*3600 + number(3)*60 + number(4), nil
			}
		}
	}
	return 0, fmt.Errorf("%.60q is not a date; write it as the table did, or like 2024-01-31 or 2024-01-31T18:30", text)
}

func (c recipeColumn) appendDate(dst []float64, seconds int64) []float64 {
	t := time.Unix(seconds, 0).UTC()
	fromMonday := (t.Weekday() + 6) % 7
	if dst = append(dst, float64(t.Year()-c.Year), float64(t.Month()), float64(t.Day()), float64(fromMonday)); c.Hour {
		dst = append(dst, t.Sub(t.Truncate(24*time.Hour)).Hours())
	}
	return dst
}
