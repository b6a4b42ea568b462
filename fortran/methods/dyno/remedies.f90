!> What a descent changes when its integration, or the sizes of its rows, prove too coarse.
module dynowrap_dyno_remedies
   use dynowrap_description, only: constraint_path
   use dynowrap_dynamic_problem, only: plan_t
   use dynowrap_dyno_sizes, only: pass_t
   use dynowrap_dyno_task, only: task_t
   use dynowrap_kinds, only: wp
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private
   public :: cap_rows, foresee_keenness, sharpen

   !> The judge's allowance over the descent's own, as it stands for a row whose size is right.
   real(wp), parameter :: headroom = 300
   real(wp), parameter :: large_offset = 100  !! Times a state's size: a relative tolerance is then too coarse.
   real(wp), parameter :: tiny_limit = 1e-5_wp  !! Of a row's size: an absolute tolerance is then too coarse.
   real(wp), parameter :: telling = 30  !! Times the allowance: two integrations that differ by less are as good.
   !> A keen pass may take so many times the steps of a plain one, and so many more. Beyond that it follows noise.
   integer, parameter :: keen_growth = 20, keen_steps = 5000
contains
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
      logical :: has_offset

      if (task%keen .or. task%problem%discrete) return
      associate (n => task%problem%n_states, limits => abs([task%problem%rows%lower, task%problem%rows%upper]))
         has_offset = any(pass%largest(:n) > large_offset*task%sizes%point(2:1 + n))
         if (.not. (has_offset .or. any(limits > 0 .and. limits < tiny_limit*[task%sizes%rows, task%sizes%rows]))) then
            return
         end if
      end associate
      call try_keenly(task, pass, keen)
      if (keen%status == status_ok) call turn_keen(task)
   end subroutine foresee_keenness

   recursive subroutine try_keenly(task, plain, keen)
      class(task_t), intent(inout) :: task
      type(pass_t), intent(in) :: plain
      type(pass_t), intent(out) :: keen

      task%keen = .true.
      call task%integrate(plain%plan, keen, most_steps=keen_growth*min(plain%steps, 10**7) + keen_steps)
      task%keen = .false.
   end subroutine try_keenly

   !> No one step in a state suits the differences of a callback both before and after a decay, nor beside an offset.
   !> So the unknowns are differenced in its place.
   subroutine turn_keen(task)
      class(task_t), intent(inout) :: task

      task%keen = .true.
      if (.not. task%problem%description%is_exact()) task%settings%differences = .true.
   end subroutine turn_keen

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
      if (changed) call turn_keen(task)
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
