package prepare

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hypha-host/hypha/host/internal/data/dataset"
)

const (
	// maxCategories of a column get a feature each. Rarer ones would add more
	// weights than rows to learn them from.
	maxCategories = 100
	// maxForcedCategories is the same for a column that --categories names.
	maxForcedCategories = 1000
	// fewValues is as many different numbers as a scale such as 0, 1, 2, 3+ has.
	fewValues = 20
)

// A survey is what the training rows hold in one column.
type survey struct {
	*column
	dayFirst bool

	rows, gaps int64
	values     moment         // the numbers, or the dates' seconds
	uses       []int64        // of each word, by its number
	numberUses map[cell]int64 // if words and numbers are mixed
	hasClock   bool
}

func (s *survey) add(c cell) {
	s.rows++
	switch {
	case c.isNumber():
		s.values.add(c.number())
		if s.numberUses != nil && (len(s.numberUses) <= maxForcedCategories || s.numberUses[c] > 0) {
			s.numberUses[c]++
		}
	case c == gap:
		s.gaps++
	case c.tag() == word:
		s.uses[c.payload()]++
	default:
		seconds := c.seconds(s.dayFirst)
		s.values.add(float64(seconds))
		s.hasClock = s.hasClock || seconds%(24*60*60) != 0
	}
}

func (c cell) seconds(dayFirst bool) int64 {
	seconds := c.payload() - dateBias
	if dayFirst && c.tag() == openDate {
		return swapDayAndMonth(time.Unix(seconds, 0).UTC()).Unix()
	}
	return seconds
}

func (t *table) newSurvey(c *column) (*survey, error) {
	s := &survey{column: c, uses: make([]int64, len(c.spellings)+1)}
	if c.words > 0 && c.numbers > 0 {
		s.numberUses = map[cell]int64{}
	}
	switch day, month := c.dayFirst, c.monthFirst; {
	case c.dates <= c.words+c.numbers:
	case day.row > 0 && month.row > 0:
		return nil, c.errorAt(day, "%q has the day first, but %q in row %d has the month first; write all dates in one way, such as 2024-01-31", day.text, month.text, month.row)
	case day.row > 0 || month.row > 0:
		s.dayFirst = day.row > 0
	case c.firstOpen.row > 0 && t.Dates == "":
		return nil, c.errorAt(c.firstOpen, "%q could have the day or the month first; say which with --dates dmy or --dates mdy", c.firstOpen.text)
	default:
		s.dayFirst = t.Dates == "dmy"
	}
	return s, nil
}

// learn decides what a column is. It returns no encoder, but a reason, for one
// that is left out.
func (t *table) learn(s *survey) (e *encoder, leftOut string, err error) {
	const advice = "correct it, count it as a gap with --missing, read the column as categories with --categories, or leave it out with --ignore"
	c := s.column
	switch words := c.words - c.misfits; {
	case s.gaps == s.rows && (t.Fill == nil || c.words+c.dates > 0):
		return nil, "empty in every training row", nil
	case c.words+c.dates == 0:
		return t.learnNumber(s), "", nil
	case c.words+c.numbers == 0:
		return learnDate(s), "", nil
	case c.dates > c.words+c.numbers:
		stray := cmp.Or(c.firstWord, c.firstNumber)
		return nil, "", c.errorAt(stray, "%.60q is not a date, as the column's other cells are; %s", stray.text, advice)
	case c.dates > words:
		return nil, "", c.errorAt(c.firstNumber, "%s is a number, and other cells of the column are dates; %s", c.firstNumber.text, advice)
	case c.misfits > 0 && words <= c.numbers+c.misfits, c.numbers > 0 && s.hasStrayWords():
		return nil, "", c.errorAt(c.firstWord, "%.60q %w; %s", c.firstWord.text, c.firstWord.cause, advice)
	}
	if !c.forced && isSplitColumn(fold(c.name)) && len(c.spellings) > 1 && !slices.ContainsFunc(c.spellings, func(word string) bool { return splitOf(words(word)...) == unmarked }) {
		return nil, "", c.errorAt(c.firstWord, "%s could be the splits, or a feature; save each split to a file such as train.csv and test.csv, train on all rows with --ignore, or keep it with --categories", list(c.spellings))
	}
	if e := t.learnYesNo(s); e != nil {
		return e, "", nil
	}
	e, leftOut = learnCategories(s)
	return e, leftOut, nil
}

// hasStrayWords tells numbers with a few slips from a scale such as 0, 1, 2, 3+,
// and from codes of which some have letters.
func (s *survey) hasStrayWords() bool {
	if yesNo := s.truths(); yesNo != nil {
		return false
	}
	kinds, share := int64(len(s.spellings)), float64(s.words)/float64(s.words+s.numbers)
	if len(s.numberUses) > fewValues {
		return share < 0.1 || kinds <= fewValues && s.words > 2*kinds || kinds <= fewValues && share <= 0.5
	}
	recur := s.words >= 3*kinds && s.numbers >= 3*int64(len(s.numberUses))
	return share <= 0.5 && (share < 0.05 || !recur)
}

// fill is the user's value for gaps, or else the training rows' mean.
func (t *table) fill(mean float64) *float64 { return new(*cmp.Or(t.Fill, &mean)) }

func (t *table) learnNumber(s *survey) *encoder {
	e := &encoder{Column: dataset.Column{Name: s.name, Type: dataset.TypeNumber, Fill: t.fill(s.values.mean())}, exact: s.isBlurred()}
	if !e.exact {
		*e.Fill = shortFloat32(*e.Fill)
	}
	return e
}

// shortFloat32 rounds v to a float32, in the fewest digits that say which.
func shortFloat32(v float64) float64 {
	short, _ := strconv.ParseFloat(strconv.FormatFloat(v, 'g', -1, 32), 64)
	return short
}

// isBlurred reports whether float32 loses a real part of the numbers' spread,
// as it does with timestamps.
func (c *column) isBlurred() bool {
	const tolerated = 1e-3
	return c.low != c.high && c.lost > tolerated*max(c.rounded.deviation(), (c.high-c.low)/100)
}

func learnDate(s *survey) *encoder {
	mean := time.Unix(int64(s.values.mean()), 0).UTC()
	return &encoder{dayFirst: s.dayFirst, Column: dataset.Column{
		Name: s.name, Type: dataset.TypeDate, Fill: new(float64(mean.Unix())),
		Formats: formatNames(s.formats, s.dayFirst), Year: mean.Year(), Hour: s.hasClock,
	}}
}

var truthOf = map[string]float64{"yes": 1, "y": 1, "t": 1, "no": 0, "n": 0, "f": 0}

// truths returns the value of each word if the training rows say only yes and
// no. Any other word is NaN.
func (s *survey) truths() []float64 {
	values := []float64{math.NaN()}
	for _, text := range s.spellings {
		v, ok := truthOf[strings.ToLower(text)]
		if !ok {
			v = math.NaN()
		}
		values = append(values, v)
	}
	says := false
	for id, uses := range s.uses {
		if says = says || uses > 0; uses > 0 && math.IsNaN(values[id]) {
			return nil
		}
	}
	if !says || s.forced || slices.ContainsFunc(slices.Collect(maps.Keys(s.numberUses)), func(c cell) bool { return c.number() != 0 && c.number() != 1 }) {
		return nil
	}
	return values
}

func (t *table) learnYesNo(s *survey) *encoder {
	truths := s.truths()
	if truths == nil {
		return nil
	}
	yes := float64(s.numberUses[cell(math.Float64bits(1))])
	for id, uses := range s.uses {
		if truths[id] == 1 {
			yes += float64(uses)
		}
	}
	return &encoder{truths: truths, Column: dataset.Column{Name: s.name, Type: dataset.TypeYesNo, Fill: t.fill(shortFloat32(yes / float64(s.rows-s.gaps)))}}
}

// A category is a word or a number that training rows hold.
type category struct {
	cell      cell
	name, key string
	uses      int64
}

// categories lists the commonest first.
func (s *survey) categories() (all []category) {
	for i, name := range s.spellings {
		if uses := s.uses[i+1]; uses > 0 {
			all = append(all, category{word | cell(i+1), name, categoryKey(name), uses})
		}
	}
	for c, uses := range s.numberUses {
		name := strconv.FormatFloat(c.number(), 'f', -1, 64)
		all = append(all, category{c, name, name, uses})
	}
	slices.SortFunc(all, func(a, b category) int { return cmp.Or(cmp.Compare(b.uses, a.uses), strings.Compare(a.key, b.key)) })
	return all
}

var (
	idName   = regexp.MustCompile(`(^|[\W_])(?i:id|uuid|guid|index)$|[a-z](Id|ID)$|^(?i:id)[\W_]`)
	textName = regexp.MustCompile(`(?i)(^|[\W_])(text|sentence|review|comment|description|message|notes?|name|email|url|path|file|filename)s?\d*$`)
)

func learnCategories(s *survey) (e *encoder, leftOut string) {
	all := s.categories()
	limit := maxCategories
	if s.forced {
		limit = maxForcedCategories
	}
	kept := all[:min(len(all), limit)]
	filled := s.rows - s.gaps
	var covered, recurring, spaces int64
	for _, c := range kept {
		covered, spaces = covered+c.uses, spaces+int64(strings.Count(c.name, " "))
	}
	for _, c := range all {
		if c.uses > 1 {
			recurring += c.uses
		}
	}
	// A model learns nothing from a value that it sees once. A small table has
	// many such by chance, so there the column's name or its prose must agree.
	isProse := len(kept) == 0 || spaces >= 3*int64(len(kept))
	switch {
	case s.forced && len(kept) > 0:
	case isProse && 2*recurring < filled:
		return nil, "free text"
	case recurring == 0 && (filled >= 10 || idName.MatchString(s.name) || textName.MatchString(s.name)), len(all) > fewValues && 2*recurring < filled:
		return nil, "ids or free text, which differ from row to row"
	case 2*covered < filled:
		return nil, fmt.Sprintf("too varied for %d categories", maxCategories)
	}
	if s.gaps > 0 {
		kept = append(slices.Clone(kept), category{cell: gap})
	}
	slices.SortFunc(kept, func(a, b category) int { return strings.Compare(a.key, b.key) })
	e = &encoder{Column: dataset.Column{Name: s.name, Type: dataset.TypeCategory}, rare: filled - covered}
	e.wordPlaces, e.otherPlaces = make([]int32, len(s.uses)), map[cell]int32{}
	for i, c := range kept {
		if e.Categories = append(e.Categories, c.name); c.cell.tag() == word {
			e.wordPlaces[c.cell.payload()] = int32(i + 1)
		} else {
			e.otherPlaces[c.cell] = int32(i + 1)
		}
	}
	return e, ""
}
