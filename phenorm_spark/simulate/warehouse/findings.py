"""What a synthetic patient can have, and how it is coded and written up. Every rate here is invented."""

from typing import NamedTuple


class Code(NamedTuple):
    domain: str
    system: str
    code: str


class Finding(NamedTuple):
    condition: str
    # The log odds of having it are `base + slope * likeness`; a look-alike has a negative slope.
    base: float
    slope: float
    affirmed: str
    denied: str = ""
    code: Code | None = None


def _diagnosis(code: str) -> Code:
    return Code("condition", "ICD10CM", code)


def _injection(code: str) -> Code:
    return Code("procedure", "HCPCS", code)


ANAPHYLAXIS_CODES = [_diagnosis(code) for code in ("T78.2XXA", "T78.00XA", "T78.01XA", "T88.6XXA")]
ALLERGY_CODE = _diagnosis("T78.40XA")
PANCREATITIS_CODES = [_diagnosis(code) for code in ("K85.90", "K85.10", "K85.20", "K85.80")]
CHRONIC_PANCREATITIS_CODE = _diagnosis("K86.1")
LIPASE = Code("measurement", "LOINC", "3040-3")
EPINEPHRINE = Code("drug", "RxNorm", "3992")
# The supporting codes of the anaphylaxis cohort's entry rules.
GROUP_1 = [_diagnosis("J98.01"), _injection("J1200")]
GROUP_2 = [_diagnosis("I95.9"), _injection("J0171")]

_A, _P = "anaphylaxis", "pancreatitis"
FINDINGS = [
    Finding(_A, 0.8, 1.1, "The picture is that of anaphylaxis.", "Anaphylaxis was ruled out."),
    Finding(_A, -0.4, 0.9, "Being seen for an anaphylactic reaction.", "Not an anaphylactic reaction."),
    Finding(_A, 0.3, 1.6, "Epinephrine was injected in the thigh.", "Did not require epinephrine.", GROUP_2[1]),
    Finding(_A, 0.2, 0.9, "Hives cover the trunk and arms.", "No hives are seen.", _diagnosis("L50.0")),
    Finding(_A, -0.6, 1.1, "Wheezing in both lungs.", "Lungs clear, without wheezing\nor stridor.", GROUP_1[0]),
    Finding(_A, -1.2, 1.3, "Hypotensive on arrival.", "Hypotension: none.", GROUP_2[0]),
    Finding(_A, -0.4, 1.0, "Reports throat tightness.", "Denies throat tightness or shortness of breath."),
    Finding(_A, -0.5, 0.7, "Marked lip swelling.", "There is no angioedema.", _diagnosis("T78.3XXA")),
    Finding(_A, -0.3, 0.8, "It began minutes after eating peanuts."),
    Finding(_A, 1.0, 0.3, "Diphenhydramine 50 mg was given.", "", GROUP_1[1]),
    Finding(_A, 0.0, 0.7, "Started on methylprednisolone and famotidine.", "", _injection("J2930")),
    Finding(_A, -1.2, -1.0, "Most likely a panic attack.", "No anxiety.", _diagnosis("F41.0")),
    Finding(_A, -1.0, -1.1, "A local reaction at the site of a bee sting.", "", _diagnosis("T63.441A")),
    Finding(_A, -1.5, -0.5, "Known asthma, using albuterol.", "No history of asthma.", _diagnosis("J45.909")),
    Finding(_P, 1.0, 1.0, "Assessment: acute pancreatitis.", "No evidence of acute\npancreatitis."),
    Finding(_P, -0.2, 0.7, "Care continues for pancreatitis.", "Pancreatitis is unlikely."),
    Finding(_P, 0.6, 0.9, "Severe epigastric pain since last night.", "No epigastric pain.", _diagnosis("R10.13")),
    Finding(_P, -0.5, 1.0, "The pain is radiating to the back.", "Denies pain radiating to the back."),
    Finding(_P, 0.3, 0.5, "Nausea and vomiting for a day.", "Denies nausea, vomiting or fever.", _diagnosis("R11.2")),
    Finding(_P, -0.7, 1.5, "CT shows peripancreatic stranding.", "CT is negative for peripancreatic fluid."),
    Finding(_P, -0.9, 0.7, "Ultrasound shows gallstones.", "Gallstones were not seen.", _diagnosis("K80.20")),
    Finding(_P, -1.0, 0.4, "Heavy alcohol use.", "Denies alcohol use.", _diagnosis("F10.10")),
    Finding(_P, 0.1, 1.1, "Kept NPO, on IV fluids.", "", _injection("J7120")),
    Finding(_P, -0.2, 0.6, "Hydromorphone eased the pain.", "", _injection("J1170")),
    Finding(_P, -1.0, -1.1, "Symptoms fit gastritis.", "No history of gastritis.", _diagnosis("K29.70")),
    Finding(_P, -1.5, -0.8, "Probably viral gastroenteritis.", "No diarrhea.", _diagnosis("A08.4")),
    Finding(_P, -1.8, -0.5, "Signs of cholecystitis.", "Cholecystitis was excluded.", _diagnosis("K81.0")),
]

# (chance in each note, sentence): written of anyone, whatever they have.
OPENINGS = [
    (1.0, "SYNTHETIC NOTE, of no real person.\nThe chart, the medication list and the vital signs were reviewed."),
    (0.5, "The history was taken from the patient, who is alert and answers questions readily."),
    (0.4, "Temperature 36.9 C, pulse regular. Heart sounds are normal and the skin is warm and dry."),
]
CLOSINGS = [
    (0.10, "Mother had anaphylaxis to shellfish."),
    (0.10, "Family history of pancreatitis and gallstones."),
    (0.05, "\n\nFamily history:\n- asthma\n- pancreatitis\n\n"),
    (0.15, "Return if hives, wheezing or other signs of anaphylaxis appear."),
    (0.10, "Counseled on the risk of pancreatitis."),
    (0.02, "Carries an EpiPen."),
    (0.02, "Had pancreatitis many years ago."),
    (0.5, "Home medicines continue at the same doses, and the plan was discussed in full."),
    (1.0, "Follow up with primary care as arranged."),
]
