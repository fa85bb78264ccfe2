// What the server sends, as views.py and traces.py make it. Only the type checker reads this file.

interface Estimate {
  n: number;
  accuracy: number;
  low: number;
  high: number;
}

interface Check extends Estimate {
  n_right: number;
  n_before: number;
  time: string;
  staging: string;
  is_of_now: boolean;
  is_complete: boolean;
  n_drawn: number;
  scorers: { name: string; n: number; n_right: number; is_blind: boolean }[];
  n_shared?: number;
  n_alike?: number;
}

interface ListedNight {
  id: string;
  name: string;
  subject: string;
  source: string;
  has_moved: boolean;
  notes: string;
  information: string;
  has_seen: boolean;
  trouble: string | null;
  verdict: string;
  start_time: string | null;
  review: string | null;
  n_answered: number;
  n_disputed: number;
  is_checking: boolean;
  can_join: boolean;
  audit: Estimate | null;
  statistics: string[];
}

interface Folder {
  folder: string;
  quoted: string;
  scorer: string;
  nights: ListedNight[];
  headings: string[];
  verdicts: [string, string][];
  damaged: string[];
  aim: number;
  n_ready: number;
  n_needed: number;
}

interface Night {
  path: string;
  picture: HTMLCanvasElement;
  name: string;
  key: string;
  verdict: string;
  meaning: string;
  warnings: string;
  has_faults: boolean;
  classes: string[];
  keys: string[];
  levels: number[];
  duration: number;
  slots: number[];
  bad: number[];
  ticks: [number, string][];
  spectrogram: { width: number; pixels: string; highest: number };
  headings: string[];
  remarks: Record<string, string>;
  trouble?: string;
  channels?: string[];
  usual?: string[];
  layout?: Layout | null;
}

/** During an accuracy check, only the fields down to `audit` are sent. */
interface State {
  revision: number;
  can_undo: boolean;
  can_redo: boolean;
  lights: ([number, string] | null)[];
  has_own_lights: boolean[];
  notes: string[];
  asked: number | null;
  audit?: [number, number];
  classes: number[];
  sources: ("scorer" | "inferred" | "stager")[];
  n_answered: number;
  n_inferred: number;
  recent: [number, number | null];
  statistics: string[][];
  checks: Check[];
  agreement: Check | null;
  can_join: boolean;
  disputes: [number, string][];
  differs: [number, string][];
  is_finished: boolean;
  /** These come with the answer to a step. */
  changed?: number[];
  position?: number | null;
  step?: string;
  trouble?: string | null;
}

interface Lane {
  name: string;
  about: string;
  role: string | null;
  is_negative_up: boolean;
  microvolts: number | null;
  trouble: string | null;
  values: (number | null)[];
}

interface Epoch {
  position: number;
  onset: number;
  time: string;
  start: number;
  stop: number;
  lanes?: Lane[];
  trouble?: string;
}

interface LaneSetting {
  name: string;
  gain: number;
  is_flipped: boolean;
}

interface Layout {
  lanes: LaneSetting[];
  is_filtered: boolean;
}
