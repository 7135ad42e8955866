"""The flexure mechanisms by `mechanism.kind`. Names only, so that importing this costs nothing."""

DESIGNS: dict[str, str] = {
    "3pss": "flexhost.models.flexure.mechanisms.three_pss:ThreePss",
    "n4r": "flexhost.models.flexure.mechanisms.n4r:N4r",
    "3prs": "flexhost.models.flexure.mechanisms.three_prs:ThreePrs",
    "2prs-2pss": "flexhost.models.flexure.mechanisms.two_prs_two_pss:TwoPrsTwoPss",
    "flexure": "flexhost.models.flexure.mechanisms.own:OwnMechanism",
}
