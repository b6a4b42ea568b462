!> Whether a fit's predictions stand when the experiments are replayed on other steps, with nothing left unseen.
module dynowrap_fit_verdict
   use dynowrap_fit_objective, only: linearisation_t
   use dynowrap_fit_response, only: recipe_t, tightest_rtol
   use dynowrap_fit_search, only: search_t
   use dynowrap_kinds, only: wp
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private
   public :: judge_predictions

   !> The residuals may change in the replay by so many times the integration's noise, or by this share of one of them.
   real(wp), parameter :: allowed_noises = 10, allowed_share = 0.01_wp
   real(wp), parameter :: looser = 5  !! Where rounding forbids a tighter tolerance, a looser one bounds the error too.
   !> A keen replay may take so many times the fit's steps, and so many more. Beyond that it follows noise.
   integer, parameter :: keen_growth = 20, keen_steps = 5000

   type, public :: verdict_t
      logical :: upheld = .false.
      logical :: keen = .false.  !! Whether the replay had keen tolerances.
      integer :: experiment = 0  !! Where the replay differs most, or ended; 0 if it is upheld.
      real(wp) :: time = 0
   end type verdict_t
contains
   !> Judge `search%local`. If it is upheld by a tighter replay, that one's residuals and cost take its place.
   recursive subroutine judge_predictions(search, keenly, verdict)
      type(search_t), intent(inout) :: search
      logical, intent(in) :: keenly  !! Even if no state seems to need it.
      type(verdict_t), intent(out) :: verdict
      type(linearisation_t) :: replay
      type(recipe_t) :: recipe
      logical :: tighter

      recipe = search%objective%recipe
      recipe%audited = .true.
      verdict%keen = recipe%keen .or. keenly .or. any(search%local%responses%needs_keenness)
      call hear(search, recipe%tighter(), verdict%keen, replay)
      tighter = replay%status == status_ok .and. recipe%rtol > tightest_rtol
      recipe%rtol = looser*recipe%rtol
      recipe%atol = looser*recipe%atol
      if (.not. tighter) call hear(search, recipe, verdict%keen, replay)
      if (replay%status == status_ok) then
         verdict%upheld = norm2(replay%residuals - search%local%residuals) &
                          <= max(allowed_noises*search%noise(), &
                                 allowed_share*sqrt(search%best%cost/size(replay%residuals)))
      end if
      if (.not. verdict%upheld .and. search%interruption == status_ok) call locate(search, replay, verdict)
      if (.not. (verdict%upheld .and. tighter)) return
      call move_alloc(search%local%jacobian, replay%jacobian)
      search%local = replay
   end subroutine judge_predictions

   !> A model whose noise forbids keen tolerances is replayed by the recipe as it stands.
   recursive subroutine hear(search, recipe, keen, replay)
      type(search_t), intent(inout) :: search
      type(recipe_t), value :: recipe
      logical, intent(inout) :: keen
      type(linearisation_t), intent(out) :: replay
      type(recipe_t) :: sharper

      if (keen .and. .not. recipe%keen) then
         sharper = recipe
         sharper%keen = .true.
         sharper%most_steps = min(keen_growth*maxval(search%local%responses%steps) + keen_steps, recipe%most_steps)
         replay = search%linearise(search%best%x, sharper, differentiate=.false.)
         keen = replay%status == status_ok
         if (keen) return
      end if
      replay = search%linearise(search%best%x, recipe, differentiate=.false.)
   end subroutine hear

   pure subroutine locate(search, replay, verdict)
      type(search_t), intent(in) :: search
      type(linearisation_t), intent(in) :: replay
      type(verdict_t), intent(inout) :: verdict
      real(wp) :: worst, gap
      integer :: i, k

      worst = 0
      do i = 1, size(replay%responses)
         associate (data => search%objective%experiments(i), heard => replay%responses(i))
            if (heard%status /= status_ok) then
               verdict%experiment = i
               verdict%time = heard%reached
               return
            end if
            do k = 1, size(data%times)
               gap = maxval(abs(heard%samples(:, 0, k) - search%local%responses(i)%samples(:, 0, k)) &
                            *data%weights(:, k), data%weights(:, k) /= 0)
               if (gap <= worst) cycle
               worst = gap
               verdict%experiment = i
               verdict%time = data%times(k)
            end do
         end associate
      end do
   end subroutine locate
end module dynowrap_fit_verdict
