!> The first scales of the unknowns, found by trying how far each group must move to make a difference.
module dynowrap_dyno_probing
   use dynowrap_dyno_layout, only: lengths_group
   use dynowrap_dyno_scaling, only: remeasure, sizes_shown
   use dynowrap_dyno_task, only: task_t
   use dynowrap_kinds, only: wp, infinity, is_finite
   use dynowrap_dyno_sizes, only: pass_t, size_of_motion, sizes_t
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private
   public :: find_first_scales

   real(wp), parameter, public :: rough_rtol = 1e-6_wp  !! Sizes need few digits.
   real(wp), parameter :: noise = 10*rough_rtol
   !> An effect is the largest relative change that a move makes. A plain one is about 1.
   real(wp), parameter :: plain(2) = [0.5_wp, 2.0_wp]
   !> The amplitude that the bounds or the guess suggest stands unless its effect is a thousandfold off.
   real(wp), parameter :: faint = 1e-3_wp, violent = 1e3_wp
   real(wp), parameter :: warm_reach = 100     !! Times an earlier solution: bounds that are wider tell nothing.
   integer, parameter :: most_probes = 16      !! With the factors below, they span some forty orders of magnitude.
   real(wp), parameter :: widest_factor = 1e4_wp, retreat = 0.03_wp  !! For one probe, and after one that failed.
   real(wp), parameter :: damping = 0.75_wp    !! A secant in logarithms that converges up to quadratic effects.
   real(wp), parameter :: hopeless = 1e12_wp   !! Times the first amplitude: what has no effect there has none.
   real(wp), parameter :: enlarged = 10        !! Times the first amplitude: the states' errors may have grown.
   real(wp), parameter :: straight = 1e-12_wp  !! A slope below this share of the bend is rounding.
   integer, parameter :: step_growth = 10, spare_steps = 2000  !! A probe that needs more steps went too far.

   !> Effects are judged by what is nonzero at the start.
   type :: prober_t
      class(task_t), pointer :: task => null()
      type(pass_t) :: base
      integer, allocatable :: members(:)                   !! The unknowns that move.
      logical, allocatable :: states(:), functionals(:)    !! Those that count. The first functional is the cost.
      real(wp), allocatable :: distances(:), base_sizes(:) !! Of each functional: from its limit, and its size.
      real(wp), allocatable :: largest(:)                  !! Of each state, over the moves that were chosen,
      real(wp), allocatable :: extent(:)                   !! and the range that it covered.
   end type prober_t
contains
   !> It also sets the task's sizes, from `base`, the surveyed pass of the guess.
   recursive subroutine find_first_scales(task, base)
      class(task_t), target, intent(inout) :: task
      type(pass_t), intent(in) :: base
      type(prober_t) :: prober
      real(wp) :: values(size(task%layout%unknowns)), amplitude
      integer :: k

      call prepare(prober, task, base)
      values = task%layout%values_in(base%plan)
      associate (unknowns => task%layout%unknowns, point => task%sizes%point, n => size(base%largest))
         where (unknowns%logarithmic) unknowns%scale = values
         where (unknowns%group == lengths_group) unknowns%scale = max(values, point(1)/size(base%plan%lengths))
         do k = 1, size(task%layout%groups)
            associate (group => task%layout%groups(k))
               prober%members = task%layout%members(group)
               if (group == lengths_group .or. unknowns(prober%members(1))%logarithmic) cycle
               call find_amplitude(prober, maxval(abs(values(prober%members))), amplitude)
               unknowns(prober%members)%scale = amplitude
               if (group > 1 + n) point(group) = max(amplitude, maxval(abs(values(prober%members))))
            end associate
         end do
         where (base%largest < faint*prober%largest) point(2:1 + n) = prober%largest
         where (unknowns%group == 0) unknowns%scale = point([unknowns%subject])
         where (size_of_motion(base%largest, prober%extent, infinity) < base%largest)
            point(2:1 + n) = size_of_motion(base%largest, prober%extent, infinity)
         end where
      end associate
      call remeasure(task, base)
   end subroutine find_first_scales

   recursive subroutine prepare(self, task, base)
      type(prober_t), intent(out) :: self
      class(task_t), target, intent(inout) :: task
      type(pass_t), intent(in) :: base
      real(wp) :: excess(size(base%values)), farthest(0:maxval([0, task%problem%subject]))
      integer :: subjects(size(excess)), k

      self%task => task
      self%base = base
      self%largest = 0*base%largest
      self%extent = base%extent
      self%states = task%start%x0%guess /= 0
      self%states(task%problem%n_states + 1:) = .false.
      call measure_pass(task, base, self%base_sizes)
      excess = [abs(base%values(0)), task%problem%excess(base%values)]
      self%functionals = excess > rough_rtol*self%base_sizes
      ! Room to spare says little about sizes, so it serves only when nothing else does.
      if (.not. any([self%functionals, self%states])) self%functionals = is_finite(excess) .and. excess < 0
      subjects = [0, task%problem%subject]
      farthest = 0  ! Over all the sites of a path.
      do k = 1, size(excess)
         if (self%functionals(k)) farthest(subjects(k)) = max(farthest(subjects(k)), abs(excess(k)))
      end do
      self%distances = farthest(subjects)
   end subroutine prepare

   recursive subroutine measure_pass(task, pass, functional_sizes)
      class(task_t), intent(inout) :: task
      type(pass_t), intent(in) :: pass
      real(wp), allocatable, intent(out) :: functional_sizes(:)
      type(sizes_t) :: sizes

      call sizes_shown(task, pass, sizes)
      functional_sizes = sizes%of_functionals(task%problem%subject)
   end subroutine measure_pass

   recursive subroutine find_amplitude(self, guess, amplitude)
      type(prober_t), intent(inout) :: self
      real(wp), value :: guess  !! The largest among the members.
      real(wp), intent(out) :: amplitude
      type(pass_t) :: moved
      real(wp) :: room, floor, effect

      room = self%task%layout%unknowns(self%members(1))%upper/2 - self%task%layout%unknowns(self%members(1))%lower/2
      floor = min(guess, room)
      if (size(self%task%start%states, 2) > 0 .and. guess > 0) then
         ! An earlier solution shows the size, unless it holds only the noise around zero.
         amplitude = merge(min(room, warm_reach*guess), guess, is_finite(room))
         call probe(self, amplitude, .false., effect, moved)
         if (effect >= faint) return
         if (effect == 0) guess = 0
      end if
      if (is_finite(room)) then
         call search(self, room, [0.0_wp, violent], floor, room, amplitude)
      else if (guess > 0) then
         call search(self, guess, [faint, infinity], floor, room, amplitude)
      else
         call search(self, 1.0_wp, plain, floor, room, amplitude)
      end if
   end subroutine find_amplitude

   !> `first` if its effect lies within `enough` or nothing has any; else an amplitude that has a plain effect.
   recursive subroutine search(self, first, enough, floor, room, amplitude)
      type(prober_t), intent(inout) :: self
      real(wp), intent(in) :: first, enough(2), floor, room
      real(wp), intent(out) :: amplitude
      real(wp) :: wanted(2), too_small, too_large, effect, largest(size(self%largest)), at_first(size(largest))
      type(pass_t) :: moved
      integer :: k

      amplitude = first
      too_small = 0
      too_large = infinity
      largest = 0
      do k = 1, most_probes
         wanted = merge(enough, plain, k == 1)
         call probe(self, amplitude, amplitude > enlarged*first, effect, moved)
         if (moved%status == status_ok) largest = moved%largest
         if (k == 1) at_first = largest
         if (effect == 0 .and. too_large == infinity .and. amplitude >= min(hopeless*first, room)) then
            amplitude = first
            largest = at_first
            exit
         end if
         if (effect >= wanted(1) .and. effect <= wanted(2) .and. is_finite(effect)) exit
         if (effect > wanted(2) .and. amplitude <= floor) exit
         if (effect < wanted(1)) too_small = amplitude
         if (effect >= wanted(1)) too_large = amplitude
         if (too_large < 2*too_small) exit
         amplitude = amplitude*merge(min(max(effect**(-damping), 1/widest_factor), widest_factor), retreat, &
                                     is_finite(effect))
         if (amplitude <= too_small .or. amplitude >= too_large) amplitude = sqrt(too_small*too_large)
         amplitude = min(max(amplitude, floor), room)
      end do
      self%largest = max(self%largest, largest)
      if (moved%status == status_ok) self%extent = max(self%extent, moved%extent)
   end subroutine search

   !> The effect is infinite if the integration fails.
   recursive subroutine probe(self, amplitude, is_enlarged, effect, moved)
      type(prober_t), intent(inout) :: self
      real(wp), intent(in) :: amplitude
      logical, intent(in) :: is_enlarged
      real(wp), intent(out) :: effect
      type(pass_t), intent(out) :: moved
      real(wp) :: change(size(self%distances)), drift(size(self%states))
      real(wp), allocatable :: sizes(:)
      type(pass_t) :: half

      effect = infinity
      call move(self, amplitude, moved)
      if (moved%status /= status_ok) return
      change = abs(moved%values - self%base%values)
      if (is_enlarged) then  ! What has no effect seems to have one once the states' errors are large enough to show.
         call measure_pass(self%task, moved, sizes)
         where (change < noise*(sizes - self%base_sizes)) change = 0
      end if
      drift = maxval(abs(moved%states - self%base%states), 2)/self%task%sizes%point(2:1 + size(drift))
      effect = maxval([0.0_wp, pack(change/self%distances, self%functionals), pack(drift, self%states)])
      if (.not. any([self%functionals, self%states])) then  ! With nothing to compare to, the cost's own bend serves.
         call move(self, amplitude/2, half)
         associate (bend => abs(2*moved%values(0) - 4*half%values(0)), slope => abs(4*half%values(0) - moved%values(0)))
            effect = merge(bend/slope, 1.0_wp, slope > straight*bend .and. bend > 0)
         end associate
      end if
      if (effect <= noise) effect = 0
   end subroutine probe

   recursive subroutine move(self, amplitude, moved)
      type(prober_t), intent(inout) :: self
      real(wp), intent(in) :: amplitude
      type(pass_t), intent(out) :: moved
      real(wp) :: values(size(self%task%layout%unknowns))

      values = self%task%layout%values_in(self%base%plan)
      associate (it => self%task%layout%unknowns)
         where (it%group == it(self%members(1))%group)
            values = values + merge(amplitude, -amplitude, it%upper - values >= min(amplitude, values - it%lower))
         end where
      end associate
      call self%task%integrate(self%task%layout%plan_with(values), moved, rough_rtol, &
                               step_growth*min(self%base%steps, 10**8) + spare_steps)
   end subroutine move
end module dynowrap_dyno_probing
