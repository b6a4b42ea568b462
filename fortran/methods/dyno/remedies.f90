!> What a descent changes when its integration, or the sizes of its rows, prove too coarse.
module dynowrap_dyno_remedies
   use dynowrap_description, only: constraint_path
   use dynowrap_dynamic_problem, only: plan_t
   use dynowrap_dyno_scaling, only: sizes_shown
   use dynowrap_dyno_sizes, only: pass_t, sizes_t
   use dynowrap_dyno_task, only: task_t
   use dynowrap_kinds, only: wp, infinity
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private
   public :: cap_rows, find_gaps, find_open_gaps, foresee_keenness, sharpen

   !> The judge's allowance over the descent's own, as it stands for a row whose size is right.
   real(wp), parameter :: headroom = 300
   real(wp), parameter :: large_offset = 100  !! Times a state's size: a relative tolerance is then too coarse.
   !> The step for a callback's difference in such a state is a hundredth of its motion, so the unknowns are
   !> differenced in its place.
   real(wp), parameter :: huge_offset = 2000
   real(wp), parameter :: tiny_limit = 1e-5_wp  !! Of a row's size: an absolute tolerance is then too coarse.
   real(wp), parameter :: telling = 30  !! Times the allowance: two integrations that differ by less are as good.
   !> A keen pass may take so many times the steps of a plain one, and so many more. Beyond that it follows noise.
   integer, parameter :: keen_growth = 20, keen_steps = 5000
   real(wp), parameter :: plain_gap = 0.01_wp      !! Of a row's size: a violation at the guess that is surely real.
   real(wp), parameter :: gap_remainder = 1e-3_wp  !! What may be left of that, however large the states have grown.
   real(wp), parameter :: error_growth = 10        !! From one step's tolerance to the error in a row.
contains
   !> By how much the guess plainly breaks each row; infinite where it does not.
   recursive subroutine find_gaps(task, base, gaps)
      class(task_t), intent(inout) :: task
      type(pass_t), intent(in) :: base
      real(wp), allocatable, intent(out) :: gaps(:)
      type(sizes_t) :: shown

      gaps = merge(0.0_wp, task%problem%worst(base%values), task%problem%rows%kind == constraint_path)
      shown = task%sizes
      if (any(gaps > 0)) call sizes_shown(task, base, shown)
      where (.not. gaps > plain_gap*shown%rows) gaps = infinity
   end subroutine find_gaps

   !> Those that only seem closed beside states that have run away. The judge never sees the guess, so it cannot tell.
   recursive subroutine find_open_gaps(task, pass, gaps, is_open)
      class(task_t), intent(inout) :: task
      type(pass_t), intent(in) :: pass
      real(wp), intent(in) :: gaps(:)
      logical, intent(out) :: is_open(:)
      type(pass_t) :: finer

      is_open = task%problem%worst(pass%values) + error_growth*task%rtol*task%sizes%rows > gap_remainder*gaps
      if (.not. any(is_open)) return
      call task%integrate(pass%plan, finer, task%finer_rtol())
      is_open = finer%status == status_ok .and. task%problem%worst(finer%values) &
                + error_growth*task%finer_rtol()*task%sizes%rows > gap_remainder*gaps
   end subroutine find_open_gaps

   !> Shrink the sizes of rows to what the judge allows them. No size helps an equality between its sites.
   pure subroutine cap_rows(task, allowed, allowance, changed)
      class(task_t), intent(inout) :: task
      real(wp), intent(in) :: allowed(:), allowance
      logical, intent(out) :: changed
      logical :: too_large(size(allowed))

      associate (rows => task%problem%rows, caps => allowed/(headroom*allowance))
         too_large = caps > 0 .and. caps < task%sizes%rows/2 &
                     .and. .not. (rows%kind == constraint_path .and. rows%lower == rows%upper)
         where (too_large)
            rows%leeway = rows%leeway*(caps/task%sizes%rows)
            task%row_caps = caps
            task%sizes%rows = caps
         end where
      end associate
      changed = any(too_large)
   end subroutine cap_rows

   !> Integrate keenly from now on if the sizes show an offset, or a limit that only a decayed state can meet.
   recursive subroutine foresee_keenness(task, pass)
      class(task_t), intent(inout) :: task
      type(pass_t), intent(in) :: pass
      type(pass_t) :: keen
      real(wp) :: offset
      logical :: has_tiny_limit

      associate (n => task%problem%n_states, limits => abs([task%problem%rows%lower, task%problem%rows%upper]))
         offset = maxval([0.0_wp, pass%largest(:n)/task%sizes%point(2:1 + n)])
         has_tiny_limit = any(limits > 0 .and. limits < tiny_limit*[task%sizes%rows, task%sizes%rows])
      end associate
      if (offset > large_offset) task%noisy = .true.
      if (offset > huge_offset .and. .not. task%problem%description%is_exact()) task%settings%differences = .true.
      if (task%keen .or. task%problem%discrete .or. .not. (offset > large_offset .or. has_tiny_limit)) return
      call try_keenly(task, pass, keen)
      task%keen = keen%status == status_ok
   end subroutine foresee_keenness

   recursive subroutine try_keenly(task, plain, keen)
      class(task_t), intent(inout) :: task
      type(pass_t), intent(in) :: plain
      type(pass_t), intent(out) :: keen

      task%keen = .true.
      call task%integrate(plain%plan, keen, most_steps=keen_growth*min(plain%steps, 10**7) + keen_steps)
      task%keen = .false.
   end subroutine try_keenly

   !> Try the dearer ways to integrate, and keep those that make a difference to this plan.
   recursive subroutine sharpen(task, plan, allowance, changed)
      class(task_t), intent(inout) :: task
      type(plan_t), intent(in) :: plan
      real(wp), intent(in) :: allowance
      logical, intent(out) :: changed
      type(pass_t) :: plain, other

      changed = .false.
      if (task%problem%discrete) return
      call task%integrate(plan, plain)
      if (plain%status /= status_ok) return
      if (task%problem%opaque .and. .not. task%audited) then
         task%audited = .true.
         call task%integrate(plan, other)
         task%audited = other%status /= status_ok .or. differ(task, plain, other, allowance)
         changed = task%audited
      end if
      if (changed .or. task%keen) return
      call try_keenly(task, plain, other)
      changed = other%status == status_ok .and. differ(task, plain, other, allowance)
      task%keen = changed
   end subroutine sharpen

   pure logical function differ(task, one, other, allowance)
      class(task_t), intent(in) :: task
      type(pass_t), intent(in) :: one, other
      real(wp), intent(in) :: allowance

      differ = any(abs(one%values - other%values) > telling*allowance*task%row_sizes()) &
               .or. any(maxval(abs(one%states - other%states), 2) &
                        > telling*allowance*task%sizes%point(2:1 + size(one%largest)))
   end function differ
end module dynowrap_dyno_remedies
