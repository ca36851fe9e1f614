package prepare

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

var errMissing = errors.New("the value is missing; complete it, or give one for all such cells with --fill")

func fitsFloat32(v float64) bool { return math.Abs(v) <= math.MaxFloat32 }

func errRange(v float64) error { return fmt.Errorf("%v is beyond the range of a 32-bit float", v) }

// feature checks a value of the inputs, in which NaN means missing.
func (p *preparation) feature(v float64) (float32, error) {
	switch {
	case fitsFloat32(v):
		return float32(v), nil
	case !math.IsNaN(v):
		return 0, errRange(v)
	case p.Fill == nil:
		return 0, errMissing
	}
	p.filled++
	return float32(*p.Fill), nil
}

// A notation reads the numbers of one file. The first that can be read in only
// one way settles the decimal mark for all the others.
type notation struct {
	mark byte // '.', ',', or 0 while that is open
	// leansToPoint takes 1.234 as a fraction while the mark is open.
	leansToPoint bool
}

var errAmbiguous = errors.New("could have a decimal mark or a thousands separator; say which mark is decimal with --decimal")

var errNotNumber = errors.New("is not a number")

// A misfit is a number, but not one of its file or its column.
type misfit string

var errMisfit = errors.New("is a number of another kind")

func (m misfit) Error() string { return string(m) }
func (misfit) Unwrap() error   { return errMisfit }

// mayBeNumber quickly rules out most words, but none that parse reads.
func mayBeNumber(cell string) bool {
	cell = strings.TrimSpace(cell)
	return len(cell) <= len("false") || !strings.ContainsFunc(cell, func(c rune) bool { return c|' ' >= 'a' && c|' ' <= 'z' && c|' ' != 'e' })
}

// cutUnit removes a currency or percent sign from either end of a cell.
func cutUnit(cell string) (amount, unit string) {
	cell = strings.TrimSpace(cell)
	for i, c := range cell {
		end := i + utf8.RuneLen(c)
		if currency := unicode.Is(unicode.Sc, c); (currency || c == '%') && end == len(cell) || currency && (i == 0 || cell[:i] == "-") {
			return strings.TrimSpace(cell[:i]) + strings.TrimSpace(cell[end:]), cell[i:end]
		}
	}
	return cell, ""
}

// parse returns NaN for a cell that says that its value is missing.
func (n *notation) parse(cell string) (float64, error) {
	if v, ok := parsePlain(cell, n.mark); ok {
		return v, nil
	}
	cell = strings.TrimSpace(cell)
	if v, ok := parseWord(cell); ok {
		return v, nil
	}
	if n.mark != 0 {
		if v, ok := parseWritten(cell, n.mark); ok {
			return v, nil
		}
	}
	point, isPoint := parseWritten(cell, '.')
	comma, isComma := parseWritten(cell, ',')
	switch {
	case !isPoint && !isComma:
		return 0, errNotNumber
	case n.mark != 0:
		return 0, misfit(fmt.Sprintf("is not a number in a file whose decimal mark is %q", n.mark))
	case !isPoint:
		n.mark = ','
		return comma, nil
	case isComma && point == comma:
		return point, nil
	case !isComma || n.leansToPoint && strings.Contains(cell, "."):
		n.mark = '.'
		return point, nil
	}
	return 0, errAmbiguous
}

var powersOfTen = [...]float64{1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15}

// parsePlain reads the usual cell, a few digits around the mark, in one pass.
// Both sides of its division are exact, so it rounds as ParseFloat does.
func parsePlain(s string, mark byte) (float64, bool) {
	sign := 1.0
	if s != "" && s[0] == '-' {
		sign, s = -1, s[1:]
	}
	if s == "" || len(s) >= len(powersOfTen) {
		return 0, false
	}
	var digits int64
	decimals := 0
	for i := range len(s) {
		switch c := s[i]; {
		case c-'0' <= 9:
			digits = digits*10 + int64(c-'0')
		case c == mark && decimals == 0 && i+1 < len(s):
			decimals = len(s) - 1 - i
		default:
			return 0, false
		}
	}
	return sign * float64(digits) / powersOfTen[decimals], true
}

func parseWord(s string) (float64, bool) {
	if len(s) > len("false") {
		return 0, false
	}
	switch strings.ToLower(s) {
	case "", "?", "-", "na", "n/a", "#n/a", "nan", "null", "none":
		return math.NaN(), true
	case "true":
		return 1, true
	case "false":
		return 0, true
	}
	return 0, false
}

// parseWritten reads a number as people write it: with an exponent, thousands
// in groups, a typographic minus or full-width digits.
func parseWritten(s string, mark byte) (float64, bool) {
	if !isBare(s, mark) {
		var ok bool
		if s, ok = ungroup(s, mark); !ok || !isBare(s, mark) {
			return 0, false
		}
	}
	if mark != '.' {
		s = strings.Replace(s, string(mark), ".", 1)
	}
	v, err := strconv.ParseFloat(s, 64)
	return v, err == nil || errors.Is(err, strconv.ErrRange)
}

// isBare rules out the hexadecimal, underscores and words that ParseFloat takes.
func isBare(s string, mark byte) bool {
	for i := range len(s) {
		if c := s[i]; c-'0' > 9 && c != mark && c != '-' && c != '+' && c != 'e' && c != 'E' {
			return false
		}
	}
	return true
}

var typography = strings.NewReplacer("−", "-", "’", "'")

// ungroup removes thousands separators, if they are where they belong.
func ungroup(s string, mark byte) (string, bool) {
	s = typography.Replace(norm.NFKC.String(s))
	start, end := len(s)-len(strings.TrimLeft(s, "+-")), strings.IndexByte(s, mark)
	if end < 0 {
		end = len(s)
	}
	whole := s[start:end]
	i := strings.IndexAny(whole, ".,' ")
	if i < 0 {
		return s, true
	}
	groups := strings.Split(whole, whole[i:i+1])
	for _, g := range groups[1:] {
		if len(g) != 3 || strings.Trim(g, "0123456789") != "" {
			return "", false
		}
	}
	return s[:start] + strings.Join(groups, "") + s[end:], i >= 1 && i <= 3 && whole[0] != '0'
}

// isNumber reports whether the cell is a number in any notation.
func isNumber(cell string) bool {
	cell = strings.TrimSpace(cell)
	_, isPoint := parseWritten(cell, '.')
	_, isComma := parseWritten(cell, ',')
	return isPoint || isComma
}
