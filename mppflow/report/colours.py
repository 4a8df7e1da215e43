"""The colours that the overlay and the page share: bright enough to show on any ground."""

HIT = "#2ee6ff"
FALSE_ALARM = "#ff3d6e"
MISSED = "#ffe11a"
IGNORED = "#c9c9c9"
PLAIN = "#ffe11a"
BACKGROUND = "#12171d"  # where a scene has no data

SCORE = ["#ff2f92", "#ff8a2a", "#ffe11a", "#7dffb0"]  # from 0 to 1
SHARES = ["#ff8c14", "#f4f4f4", "#19b5ff"]  # from all prior to all data
TRACKS = ["#2ee6ff", "#ffe11a", "#ff5ca8", "#7dff6e", "#ff8a2a", "#b48cff", "#5aa0ff", "#ff4a4a"]
DENSITY = ["#cfe5f5", "#4aa3d8", "#0b5c9c", "#081f4d"]
