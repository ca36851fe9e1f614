package tomlfile

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// A Size is a number of bytes, written with a unit: "512MiB" or "2 GB". It is a
// struct so that a bare 512 is refused rather than taken for bytes.
type Size struct{ Bytes int64 }

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Size) UnmarshalText(text []byte) error {
	written := strings.TrimSpace(string(text))
	n, err := humanize.ParseBytes(written)
	_, bare := strconv.ParseFloat(written, 64)
	if err != nil || n > math.MaxInt64>>4 || strings.Contains(written, ",") || bare == nil && n > 0 {
		return fmt.Errorf(`%q is not a size; write one such as "512MiB" or "1.5GB"`, text)
	}
	s.Bytes = int64(n)
	return nil
}

// MarshalText implements encoding.TextMarshaler.
func (s Size) MarshalText() ([]byte, error) { return fmt.Appendf(nil, "%dB", s.Bytes), nil }

// A Duration is a length of time, written with a unit: "90s", "10m" or "7d".
type Duration struct{ time.Duration }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Duration) UnmarshalText(text []byte) error {
	parsed, err := time.ParseDuration(longUnits.ReplaceAllStringFunc(strings.ReplaceAll(string(text), " ", ""), inHours))
	if err != nil || parsed < 0 {
		return fmt.Errorf(`%q is not a length of time; write one such as "30s", "10m" or "7d"`, text)
	}
	d.Duration = parsed
	return nil
}

// MarshalText implements encoding.TextMarshaler.
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

var longUnits = regexp.MustCompile(`\d*\.?\d+[dw]`)

func inHours(span string) string {
	n, _ := strconv.ParseFloat(span[:len(span)-1], 64) // longUnits has matched
	if strings.HasSuffix(span, "w") {
		n *= 7
	}
	return strconv.FormatFloat(24*n, 'f', -1, 64) + "h"
}
